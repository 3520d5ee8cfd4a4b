"""Functions with known minima, for NumPy and JAX alike."""


def bowl(x):
    """Least at (1, -2)."""
    return (x[0] - 1) ** 2 + 3 * (x[1] + 2) ** 2


def valley(x):
    """Least at (1, 1)."""
    return (1 - x[0]) ** 2 + 10 * (x[1] - x[0] ** 2) ** 2


class Recorded:
    """Keeps the point of each call that finishes, and can fail after some of them."""

    def __init__(self, fun, fail_after=None, error=RuntimeError):
        self.fun, self.fail_after, self.error, self.points = fun, fail_after, error, []

    def __call__(self, x):
        if len(self.points) == self.fail_after:
            raise self.error
        self.points.append(x.copy())
        return self.fun(x)
