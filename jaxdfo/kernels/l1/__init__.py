"""The ℓ1 engine, and what its two halves share."""
