"""How many random samples recover a sparse Hessian."""

import math

from scipy.special import ndtr


def gaussian_transition(penalised: int, free: int, sparsity: float) -> float:
    """The number of Gaussian rows at which half the trials succeed.

    It is free + N·g(h/N) for N penalised columns and h nonzeros, where g(ε) is the minimum over
    t ≥ 0 of ε(1 + t²) + 2(1 - ε)((1 + t²)Φ(-t) - tφ(t)).
    """
    share = sparsity / penalised
    low, high = 0.0, 10.0
    for _ in range(50):  # the function is convex in t, so bisect on its slope
        t = (low + high) / 2
        density, tail = math.exp(-t * t / 2) / math.sqrt(2 * math.pi), float(ndtr(-t))
        low, high = (low, t) if share * t > 2 * (1 - share) * (density - t * tail) else (t, high)
    g = share * (1 + t * t) + 2 * (1 - share) * ((1 + t * t) * tail - t * density)
    return free + penalised * g
