"""Test functions of any size n, each with its starting point.

All are analytic, so that a complex step gives the exact gradient for the reference minimum.
Those with capitals in their docstring follow the CUTEst problem of that name.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Start = tuple[Callable[[np.ndarray], Any], np.ndarray]


def _random(n: int, stream: int) -> np.random.Generator:
    return np.random.default_rng([n, stream])


def _softplus(t: np.ndarray) -> np.ndarray:
    sign = np.where(t.real > 0, 1, -1)
    return (1 + sign) / 2 * t + np.log(1 + np.exp(-sign * t))


def _fours(x: np.ndarray, stride: int) -> list[np.ndarray]:
    """Windows of four neighbours. The last wraps round if variables would be left over."""
    starts = np.arange(0, len(x) - 4 + stride, stride)
    return [x[(starts + k) % len(x)] for k in range(4)]


def _padded(x: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], x, [0]])


def _grid(x: np.ndarray, border: np.ndarray) -> np.ndarray:
    """x as the inside of a grid with five columns."""
    grid = border.astype(x.dtype)
    grid[1:-1, 1:-1] = x.reshape(-1, 5)
    return grid


def _rotation(n: int, stream: int) -> np.ndarray:
    return np.linalg.qr(_random(n, stream).normal(size=(n, n)))[0]


# Sparse Hessians


def rosenbrock(n: int) -> Start:
    return lambda x: np.sum(16 * (x[:-1] - x[1:] ** 2) ** 2 + (x[1:] - 1) ** 2), -np.ones(n)


def banded_quartic(n: int) -> Start:
    """BDQRTIC."""

    def fun(x: np.ndarray) -> Any:
        y = x * x
        sums = y[:-4] + 2 * y[1:-3] + 3 * y[2:-2] + 4 * y[3:-1] + 5 * y[-1]
        return np.sum((3 - 4 * x[:-4]) ** 2 + sums**2)

    return fun, np.ones(n)


def powell_singular(n: int) -> Start:
    """POWELLSG."""

    def fun(x: np.ndarray) -> Any:
        a, b, c, d = _fours(x, 4)
        return np.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    return fun, np.resize([3.0, -1, 0, 1], n)


def broyden(n: int) -> Start:
    """Broyden's tridiagonal system."""

    def fun(x: np.ndarray) -> Any:
        y = _padded(x)
        return np.sum(((3 - 2 * x) * x - y[:-2] - 2 * y[2:] + 1) ** 2)

    return fun, -np.ones(n)


def cragg_levy(n: int) -> Start:
    """CRAGGLVY."""

    def fun(x: np.ndarray) -> Any:
        a, b, c, d = _fours(x, 2)
        steep = (np.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (np.tan(c - d) + c - d) ** 4
        return np.sum(steep + a**8 + (d - 1) ** 2)

    return fun, np.concatenate([[1.0], np.full(n - 1, 2.0)])


def schmidt_vetters(n: int) -> Start:
    """SCHMVETT."""

    def fun(x: np.ndarray) -> Any:
        a, b, c = x[:-2], x[1:-1], x[2:]
        bump = np.exp(-(((a + c) / (b + 1e-300) - 2) ** 2))
        return -np.sum(1 / (1 + (a - b) ** 2) + np.sin((np.pi * b + c) / 2) + bump)

    return fun, np.full(n, 0.5)


def toda_chain(n: int) -> Start:
    load = _random(n, 1).normal(size=n)
    return lambda x: np.sum(np.exp(np.diff(_padded(x)))) + 0.3 * load @ x, np.cos(np.arange(n))


def robust_network(n: int) -> Start:
    """A smoothed absolute value on each edge of a random graph."""
    random = _random(n, 2)
    i = np.resize(np.arange(n), 3 * n // 2)
    j = (i + random.integers(1, n, len(i))) % n
    gaps = random.normal(size=len(i))
    return lambda x: np.sum(np.sqrt(0.3 + (x[i] - x[j] - gaps) ** 2)) + 0.02 * x @ x, np.ones(n)


def local_softmax(n: int) -> Start:
    """A log-sum-exp of each three neighbours."""
    goal = _random(n, 3).normal(size=n)

    def fun(x: np.ndarray) -> Any:
        terms = np.log(np.exp(2 * x[:-2]) + np.exp(-2 * x[1:-1]) + np.exp(x[2:] - x[:-2]))
        return np.sum(terms) + 0.1 * np.sum((x - goal) ** 2)

    return fun, np.zeros(n)


def woods(n: int) -> Start:
    """WOODS."""

    def fun(x: np.ndarray) -> Any:
        a, b, c, d = _fours(x, 4)
        valleys = 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
        return np.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)

    return fun, np.resize([-3.0, -1], n)


def arrowhead(n: int) -> Start:
    """LIARWHD."""
    return lambda x: np.sum(4 * (x * x - x[0]) ** 2 + (x - 1) ** 2), np.full(n, 4.0)


def boundary_value(n: int) -> Start:
    """MOREBV, from a start that is not already close."""
    t = np.arange(1, n + 1) / (n + 1)

    def fun(x: np.ndarray) -> Any:
        return np.sum(((x + t + 1) ** 3 / (2 * (n + 1) ** 2) - np.diff(_padded(x), 2)) ** 2)

    return fun, np.full(n, 0.5)


def chained_beale(n: int) -> Start:
    def fun(x: np.ndarray) -> Any:
        a, b = x[:-1:2], x[1::2]
        terms = sum((c - a * (1 - b**k)) ** 2 for k, c in enumerate([1.5, 2.25, 2.625], 1))
        return np.sum(terms) + 0.1 * np.sum((x[2::2] - x[:-2:2]) ** 2)

    return fun, np.resize([1.0, 0.8], n)


def minimal_surface(n: int) -> Start:
    u, v = np.meshgrid(np.linspace(-1, 1, 7), np.linspace(-1, 1, n // 5 + 2))
    border = 2 * (u * u - v * v) + u * v

    def fun(x: np.ndarray) -> Any:
        z = _grid(x, border)
        return np.sum(np.sqrt(1 + (z[1:, 1:] - z[:-1, :-1]) ** 2 + (z[1:, :-1] - z[:-1, 1:]) ** 2))

    return fun, np.full(n, 2.0)


def sparse_logistic(n: int) -> Start:
    """Each observation sees three neighbouring variables."""
    random = _random(n, 4)
    columns = (np.arange(3 * n)[:, None] // 3 + np.arange(3)) % n
    rows = 1.5 * random.normal(size=columns.shape)
    return lambda x: np.sum(_softplus(np.sum(rows * x[columns], 1))) + 0.01 * x @ x, np.ones(n)


def pendulum_chain(n: int) -> Start:
    torque = 0.3 * _random(n, 5).normal(size=n)

    def fun(x: np.ndarray) -> Any:
        return np.sum(5 * np.cosh(np.diff(_padded(x)))) - 0.2 * np.sum(np.cos(x)) - torque @ x

    return fun, np.sin(np.arange(n))


def hanging_springs(n: int) -> Start:
    """Masses in a plane, joined by stretched springs: terms in four variables."""
    masses = n // 2

    def fun(x: np.ndarray) -> Any:
        across = np.diff(np.concatenate([[0], x[:masses], [1.5 * (masses + 1)]]))
        height = x[masses : 2 * masses]
        lengths = np.sqrt(across**2 + np.diff(_padded(height)) ** 2)
        return np.sum(5 * (lengths - 1) ** 2) + np.sum(height) + np.sum(x[2 * masses :] ** 2)

    return fun, np.concatenate([1.5 * np.arange(1, masses + 1), np.full(n - masses, 0.3)])


def reaction_grid(n: int) -> Start:
    """The energy of a diffusion with an exponential sink."""
    border, source = np.zeros((n // 5 + 2, 7)), 3 * _random(n, 6).random(n)

    def fun(x: np.ndarray) -> Any:
        z = _grid(x, border)
        stretch = np.sum(np.diff(z, axis=0) ** 2) + np.sum(np.diff(z, axis=1) ** 2)
        return stretch / 2 + 0.2 * np.sum(np.exp(x)) - source @ x

    return fun, np.zeros(n)


# Dense Hessians


def rotated_ellipsoid(n: int) -> Start:
    matrix = np.logspace(0, 1.5, n)[:, None] * _rotation(n, 7)
    return lambda x: np.sum((matrix @ x) ** 2), np.ones(n)


def variably_dimensioned(n: int) -> Start:
    """VARDIM."""
    index = np.arange(1, n + 1)

    def fun(x: np.ndarray) -> Any:
        total = index @ (x - 1)
        return np.sum((x - 1) ** 2) + total**2 + total**4

    return fun, 1 - index / n


def logistic(n: int) -> Start:
    random = _random(n, 8)
    rows = random.normal(size=(5 * n, n)) @ (np.eye(n) + 0.3 * random.normal(size=(n, n)))
    rows *= np.sign(rows @ random.normal(size=n) + n**0.5 * random.normal(size=5 * n))[:, None]
    return lambda x: np.sum(_softplus(-rows @ x / 2)) + 0.05 * x @ x, np.zeros(n)


def trigonometric(n: int) -> Start:
    """Fletcher and Powell's sum of squares, with twice as many equations as variables."""
    random = _random(n, 9)
    sines, cosines = random.uniform(-1, 1, (2, 2 * n, n))
    answer = random.uniform(-np.pi, np.pi, n)
    goal = sines @ np.sin(answer) + cosines @ np.cos(answer)
    start = answer + random.uniform(-0.5, 0.5, n)
    return lambda x: np.sum((sines @ np.sin(x) + cosines @ np.cos(x) - goal) ** 2), start


def log_sum_exp(n: int) -> Start:
    random = _random(n, 10)
    rows, shifts = random.normal(size=(4 * n, n)), random.normal(size=4 * n)
    rows -= rows.mean(axis=0)
    return lambda x: np.log(np.sum(np.exp(rows @ x / 2 + shifts))), np.ones(n)


def rotated_rosenbrock(n: int) -> Start:
    (fun, start), rotation = rosenbrock(n), _rotation(n, 11)
    return lambda x: fun(rotation @ x), rotation.T @ start


def penalty(n: int) -> Start:
    """PENALTY1, with a larger weight on its first term."""
    return lambda x: 1e-2 * np.sum((x - 1) ** 2) + (x @ x - 0.25) ** 2, np.arange(1, n + 1) / 4


def quartic_bowl(n: int) -> Start:
    first, second = _rotation(n, 12), np.logspace(-0.5, 0.5, n)[:, None] * _rotation(n, 13)
    return lambda x: np.sum((first @ x) ** 4) + np.sum((second @ (x - 1)) ** 2), -np.ones(n)


def poisson(n: int) -> Start:
    random = _random(n, 14)
    rows = (random.normal(size=(4 * n, n)) + random.normal(size=(4 * n, 1))) / n**0.5
    counts = random.poisson(np.exp(1 + rows @ random.normal(size=n) / 2))
    return lambda x: np.sum(np.exp(1 + rows @ x)) - counts @ (rows @ x), np.zeros(n)


def robust_regression(n: int) -> Start:
    random = _random(n, 15)
    rows = random.normal(size=(3 * n, n)) * np.logspace(-1, 0, n) @ _rotation(n, 16)
    goal = rows @ random.normal(size=n) + 0.5 * random.standard_t(2, 3 * n)
    return lambda x: np.sum(np.sqrt(1 + (rows @ x - goal) ** 2)), np.zeros(n)


def integral_equation(n: int) -> Start:
    """Chandrasekhar's H-equation, as a sum of squares."""
    t = (np.arange(n) + 0.5) / n
    kernel = 0.45 / n * t[:, None] / (t[:, None] + t)
    return lambda x: np.sum((x * (1 - kernel @ x) - 1) ** 2), np.zeros(n)


def tanh_layer(n: int) -> Start:
    random = _random(n, 17)
    rows = random.normal(size=(2 * n, n)) / n**0.5
    goal = np.tanh(rows @ random.normal(size=n))
    return lambda x: np.sum((np.tanh(rows @ x) - goal) ** 2), np.zeros(n)


# Each kind is in two halves: the method's constants were tuned on the first alone.
SPARSE = (
    [
        *(rosenbrock, banded_quartic, powell_singular, broyden, cragg_levy),
        *(schmidt_vetters, toda_chain, robust_network, local_softmax),
    ],
    [
        *(woods, arrowhead, boundary_value, chained_beale, minimal_surface),
        *(sparse_logistic, pendulum_chain, hanging_springs, reaction_grid),
    ],
)
DENSE = (
    [
        *(rotated_ellipsoid, variably_dimensioned, rotated_rosenbrock),
        *(logistic, trigonometric, log_sum_exp),
    ],
    [penalty, quartic_bowl, poisson, robust_regression, integral_equation, tanh_layer],
)
