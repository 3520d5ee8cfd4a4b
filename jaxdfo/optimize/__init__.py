"""Derivative-free minimisation: the drivers of the optimiser's core, and their checkpoints."""
