"""The ℓ1 engine: operators, iterations and certificates."""
