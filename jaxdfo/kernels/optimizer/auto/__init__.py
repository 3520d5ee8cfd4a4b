"""`method="auto"`: a trust-region method whose polynomial model learns which terms it needs."""
