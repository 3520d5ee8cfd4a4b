"""Every way from points and values to a model."""
