"""Pure JAX, one problem at a time: no I/O, no NumPy, no progress."""
