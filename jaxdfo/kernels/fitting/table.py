"""Fit a model to the user's points, which may be repeated, badly placed or in different units.

    minimise ‖x‖₁ or ‖x‖₂  subject to  ‖Qx + Fz - values‖ ≤ what the noise allows.

x holds the penalised coefficients, and z the free ones.

1. Scale the points into the unit cube.
2. An SVD of F removes the free terms. An SVD of what is left of Q gives independent equations,
   which are consistent even where the values are not. The two ranks show what the points lack.
3. Solve for x. With noise, prune the ℓ1 solution to its significant terms (sparse.py).
4. Fit z to what x leaves, and turn the coefficients into derivatives at the centre.
"""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.fitting.interpolation import Derivatives, Spectrum, spectra
from jaxdfo.kernels.fitting.sparse import prune
from jaxdfo.kernels.fitting.terms import Terms
from jaxdfo.kernels.l1.solve.forms import Ball
from jaxdfo.kernels.l1.solve.solver import solve_l1
from jaxdfo.kernels.linalg import norm, or_one

# Variables whose ranges lie within this factor share one scale, which is the paper's problem.
SAME_UNITS = 4.0
# A coefficient, or a residual, counts as zero below this many rounding errors of one value.
_ZERO_COEFFICIENT, ZERO_RESIDUAL = 4, 100


class FitStatus(enum.IntEnum):
    FITTED = 0
    NOT_FINITE = 1
    CONSTANT_VARIABLE = 2
    DEGENERATE = 3
    INFEASIBLE = 4
    UNSOLVED = 5
    NO_SPARE = 6
    UNCONFIRMED = 7
    UNTESTED = 8
    NOISIER = 9


class Sites(NamedTuple):
    points: Any  # (p, n)
    blocks: Any  # (p, k): free columns that are no part of the model
    used: Any  # (p,)
    scale: Any  # (n,), or zeros to take it from the points
    epsilon: Any  # This is the relative rounding error of the points.


class Observations(NamedTuple):
    values: Any  # (p,)
    center: Any  # (n,)
    noise: Any
    epsilon: Any  # This is the relative rounding error of the values.


class Fitted(NamedTuple):
    derivatives: Derivatives  # A linear model has None for its Hessian.
    offsets: Array  # These are the coefficients of the blocks.
    residual: Array
    status: Array


class _FactoredSites(NamedTuple):
    middle: Array
    scale: Array
    point_error: Array  # This is the rounding error of a scaled point.
    used: Array
    penalised: Array  # (p, penalised)
    free: Spectrum
    reduced: Spectrum
    status: Array


@dataclass(frozen=True)
class TableFitter:
    """A `DirectSolver` for the batch driver, so that one set of points is factored once."""

    terms: Terms
    model: str
    noisy: bool

    def prepare(self, sites: Sites) -> _FactoredSites:
        points, blocks, used, scale, epsilon = lax.stop_gradient(sites)
        finite = jnp.isfinite(points).all()
        points = jnp.where(finite, points, 0)
        low, high = points.min(axis=0) / 2, points.max(axis=0) / 2
        middle, reach = low + high, high - low
        constant = reach <= 2 * epsilon * jnp.abs(middle)
        scale = unit_lengths(jnp.where(constant, 0, reach), scale)
        scaled = jnp.where(constant, 0, points - middle) / scale
        point_error = epsilon * (1 + jnp.max(jnp.abs(middle) / scale * ~constant))

        matrix = jnp.hstack([self.terms.matrix(scaled), blocks]) * used[:, None]
        penalised, free_columns = jnp.split(matrix, [self.terms.penalised], axis=1)
        span = jnp.sqrt(used.sum().astype(point_error.dtype)) + self.terms.size**0.5
        free, reduced = spectra(penalised, free_columns, 4 * point_error * span)
        degenerate = free.rank < free_columns.shape[1]
        if self.terms.degree == 1:
            has_enough_rows = used.sum() > self.terms.n + blocks.shape[1]
            degenerate |= has_enough_rows & (reduced.rank < self.terms.n)
        faults = [FitStatus.NOT_FINITE, FitStatus.CONSTANT_VARIABLE, FitStatus.DEGENERATE]
        status = jnp.select([~finite, constant.any(), degenerate], faults, FitStatus.FITTED)
        return _FactoredSites(middle, scale, point_error, used, penalised, free, reduced, status)

    def solve(self, prepared: _FactoredSites, observations: Observations) -> Fitted:
        values, center, noise, epsilon = lax.stop_gradient(observations)
        used, free, reduced = prepared.used, prepared.free, prepared.reduced
        valid = jnp.isfinite(values).all() & jnp.isfinite(center).all() & (noise >= 0)
        valid &= prepared.status != FitStatus.NOT_FINITE
        values = jnp.where(valid, values, 0)
        level = values.min() / 2 + values.max() / 2
        height = or_one(jnp.abs(values - level).max())
        b = (values - level) / height * used
        rounding = epsilon * (1 + jnp.abs(level) / height)
        noise = jnp.where(valid, jnp.minimum(noise / height, len(b)), 0)

        rest, rows = free.remove(b), used.sum().astype(b.dtype)
        rest *= norm(rest) > _ZERO_COEFFICIENT * rounding * rows**0.5
        x, solved = self._penalised_part(reduced, rest @ reduced.left, noise, rounding)
        z, offsets = jnp.split(free.solve(b - prepared.penalised @ x), [self.terms.free])
        coefficients = jnp.concatenate([x, z])
        is_leading = jnp.arange(self.terms.size) < self.terms.leading
        coefficients *= ~is_leading | (jnp.abs(coefficients) > _ZERO_COEFFICIENT * rounding)

        spare = jnp.maximum(rows - free.rank - reduced.rank, 1)
        allowed = noise * chi_bound(spare)
        allowed += ZERO_RESIDUAL * (rounding + prepared.point_error) * rows**0.5
        interpolates = rows <= self.terms.size + len(offsets)  # With more rows it is a regression.
        infeasible = interpolates & (norm(reduced.remove(rest)) > allowed)
        causes = [~valid, prepared.status != FitStatus.FITTED, infeasible, ~solved]
        faults: Any = [
            FitStatus.NOT_FINITE,
            prepared.status,
            FitStatus.INFEASIBLE,
            FitStatus.UNSOLVED,
        ]
        status = jnp.select(causes, faults, FitStatus.FITTED)
        coefficients = (coefficients * height).at[-1].add(level)
        at = (center - prepared.middle) / prepared.scale
        derivatives = self.terms.derivatives(coefficients, at, prepared.scale)
        if self.terms.degree == 1:
            derivatives = derivatives._replace(hessian=None)  # type: ignore[arg-type]
        residual = norm(free.remove(b - prepared.penalised @ x)) * height / rows**0.5
        derivatives = jax.tree.map(lambda a: jnp.where(valid, a, jnp.nan), derivatives)
        residual = jnp.where(valid, residual, jnp.nan)
        return Fitted(derivatives, offsets * height, residual, status.astype(jnp.int32))

    def _penalised_part(
        self, reduced: Spectrum, b: Array, noise: Array, rounding: Array
    ) -> tuple[Array, Array]:
        """The x of least norm with diag(values)·right·x near b, and whether it is certified."""
        _, sizes, right = reduced
        rank = reduced.rank.astype(b.dtype)
        if self.model == "frobenius" or not len(sizes):
            damping = _damping(sizes, b, noise * rank**0.5) if self.noisy and len(sizes) else 0
            return (b * sizes / or_one(sizes**2 + damping)) @ right, jnp.array(True)
        if not self.noisy:

            def least_l1() -> tuple[Array, Array]:
                solution = solve_l1(right, b / or_one(sizes))
                return solution.x, solution.status == 0

            unique = (b / or_one(sizes)) @ right, jnp.array(True)
            return lax.cond(rank == right.shape[1], lambda: unique, least_l1)
        A, noise = sizes[:, None] * right, jnp.maximum(noise, rounding)
        solution = solve_l1(A, b, form=Ball(), level=noise * rank**0.5)
        pruned = prune(A, b, solution.x, kept=0, rows=reduced.rank, noise=noise, trust_noise=True)
        explains = norm(pruned.residual) <= noise * chi_bound(rank)
        return jnp.where(explains, pruned.x, solution.x), explains | (solution.status == 0)


def unit_lengths(reach: Array, given: Array) -> Array:
    """The length that counts as 1 for each variable. It puts every point in the unit cube."""
    widest = or_one(reach.max())
    alike = jnp.all((reach == 0) | (SAME_UNITS * reach >= widest))
    own = jnp.where(alike | (reach == 0), widest, reach)
    return jnp.where(given > 0, given * or_one(jnp.max(reach / or_one(given))), own)


def chi_bound(count: Any) -> Any:
    """The length that a vector of so many standard normal entries exceeds once in a thousand."""
    return count**0.5 + 2.3


def _damping(sizes: Array, b: Array, radius: Array) -> Array:
    """The ridge parameter whose solution leaves a residual of this length."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sum(bracket) / 2
        too_far = norm(b / (1 + sizes**2 * jnp.exp(-middle))) > radius
        return jnp.where(too_far, bracket[0], middle), jnp.where(too_far, middle, bracket[1])

    # The bisection is on its logarithm, within the range of float32.
    bound = jnp.asarray(70, b.dtype)
    logarithm, _ = lax.fori_loop(0, 40, halve, (-bound, bound))
    return jnp.where(norm(b) <= radius, jnp.inf, jnp.exp(logarithm))
