"""The public face of the ℓ1 engine."""
