"""Quadratic models from function values."""
