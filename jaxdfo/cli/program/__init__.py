"""An outside program as a function: its inputs, its process, and the numbers that it gives."""
