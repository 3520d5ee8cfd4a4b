"""The optimiser as pure functions: `init`, `ask` and `tell`, and the methods for them."""
