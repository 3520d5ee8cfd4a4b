"""The optimiser as pure functions: `init`, `ask` and `tell`, and the paper's method for them."""
