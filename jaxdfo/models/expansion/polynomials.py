"""The polynomials that are orthonormal for each input, and their products.

With t the input in standard units, every family comes from one three-term recurrence:

    steps[k]·p[k+1](t) = (t - shifts[k])·p[k](t) - steps[k-1]·p[k-1](t),   p[0] = 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdfo.models.expansion.marginals import Marginal

HIGHEST_DEGREE = 24
# A polynomial's square has no finite mean if the outermost nodes hold more than this share of it.
_TAIL_SHARE = 1e-4
# A smaller step means that the nodes are used up, and the next polynomial would be rounding error.
_SMALLEST_STEP = 1e-6


class Polynomials(NamedTuple):
    """The families of n inputs. One input's fields lack the first axis."""

    logarithmic: Any  # (n,): whether t is made from log(x), and not from x
    middle: Any  # (n,)
    spread: Any  # (n,)
    shifts: Any  # (n, degrees)
    steps: Any  # (n, degrees)
    highest: Any  # (n,): the last degree that has a polynomial

    @classmethod
    def of(cls, marginals: Sequence[Marginal], logarithmic: Sequence[bool]) -> "Polynomials":
        families = map(_by_stieltjes, marginals, logarithmic)
        return cls(*map(np.array, zip(*families, strict=True)))

    def table(self, x: Any) -> Any:
        """Shape (..., n, degrees + 1), from points (..., n), in NumPy or in JAX."""
        xp = x.__array_namespace__()
        middle, spread, shifts, steps = (xp.asarray(field, x.dtype) for field in self[1:5])
        x = xp.where(self.logarithmic, xp.log(xp.where(self.logarithmic, x, 1)), x)
        t = (x - middle) / spread
        values = [xp.zeros_like(t), xp.ones_like(t)]
        for k in range(shifts.shape[1]):
            following = (t - shifts[:, k]) * values[-1] - steps[:, k - 1] * values[-2]
            values.append(xp.where(k < self.highest, following / steps[:, k], 0))
        return xp.stack(values[1:], axis=-1)

    def up_to(self, degrees: np.ndarray) -> "Polynomials":
        """With no more than these degrees, one for each input."""
        highest = np.minimum(self.highest, degrees)
        shifts, steps = (field[:, : highest.max()] for field in (self.shifts, self.steps))
        return self._replace(shifts=shifts, steps=steps, highest=highest)


def _by_stieltjes(marginal: Marginal, logarithmic: bool) -> Polynomials:
    """Multiply the last polynomial by t, and take out its parts along all the earlier ones."""
    with np.errstate(all="ignore"):
        nodes = np.log(marginal.nodes.clip(np.finfo(float).tiny)) if logarithmic else marginal.nodes
        middle = marginal.weights @ nodes
        spread = marginal.weights @ np.abs(nodes - middle) or 1.0
        t = (nodes - middle) / spread
        shifts, steps = np.zeros(HIGHEST_DEGREE), np.ones(HIGHEST_DEGREE)
        earlier = np.sqrt(marginal.weights)[None]  # Each row is a polynomial, times √weights.
        for k in range(min(HIGHEST_DEGREE, len(nodes) - 1)):
            following = t * earlier[k]
            shift = following @ earlier[k]
            for _ in range(2):
                following = following - (earlier @ following) @ earlier
            step = np.linalg.norm(following)
            tail_share = np.sum((following[marginal.is_tail] / step) ** 2)
            if not (_SMALLEST_STEP < step < np.inf and tail_share < _TAIL_SHARE):
                break
            shifts[k], steps[k], earlier = shift, step, np.vstack([earlier, following / step])
    return Polynomials(logarithmic, middle, spread, shifts, steps, len(earlier) - 1)


def products(table: Any, degrees: np.ndarray) -> Any:
    """The terms (..., q) with these degrees (q, n). Only factors other than 1 are multiplied."""
    order = max(np.count_nonzero(degrees, axis=1).max(initial=0), 1)
    variables = np.argsort(degrees == 0, axis=1, kind="stable")[:, :order]
    places = variables * table.shape[-1] + np.take_along_axis(degrees, variables, axis=1)
    flat = table.reshape(*table.shape[:-2], table.shape[-2] * table.shape[-1])
    terms = flat.take(places[:, 0], axis=-1)
    for factor in places.T[1:]:
        terms = terms * flat.take(factor, axis=-1)
    return terms
