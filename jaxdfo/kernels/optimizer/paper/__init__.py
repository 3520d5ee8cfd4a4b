"""Algorithm 5.1 of Bandeira, Scheinberg and Vicente."""
