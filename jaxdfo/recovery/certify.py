"""`certify`: decide whether a given x is the only solution of its ℓ1 problem.

1. Scale the matrix, so that the weights are ones and the rows have length 1.
2. The batch driver runs the search of kernels/l1/certify/verdict.py, which checks its own proof.
3. A problem that stays undecided goes to the linear program of last_resort.py.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdfo.kernels.l1.admm import Dense, RowFactor
from jaxdfo.kernels.l1.certify.verdict import Certifier, Planted, Proof, ProofSearch
from jaxdfo.kernels.l1.conditioning import Scaled, equilibrate
from jaxdfo.kernels.linalg import norm, or_one
from jaxdfo.recovery import last_resort
from jaxdfo.recovery.arguments import Padding, check_groups, check_matrix, check_weights, with_free
from jaxdfo.runtime import checks
from jaxdfo.runtime.batch import (
    Batched,
    Workload,
    batch_shape,
    one_problem,
    solve_batch,
    solve_in_turn,
)
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.display import describe
from jaxdfo.runtime.precision import Precision, is_complex, is_traced, number_array

# The search's steps are brief, and a few problems take a hundred times as many as most.
SEARCH_WORKLOAD = Workload(steps_per_check=2, narrow_tail=True)

_MESSAGES = (
    "Undecided: the data holds NaN or infinity, or is too close to a tie for this precision.",
    "Not recovered: along `direction`, Ax stays the same and the objective does not rise.",
    "Recovered: x is the only solution, as `dual` proves.",
)


class Verdict(NamedTuple):
    """The answer of `certify`, with its proof. Every field has the batch's shape in front.

    Attributes:
        recovered: x is the one and only solution.
        decided: One of the two proofs was found and checked.
        dual: If recovered, a y with (Aᵀy)ⱼ = 0 on the free columns, weightⱼ·sign(xⱼ) on the
            support, and |(Aᵀy)ⱼ| < weightⱼ elsewhere. Otherwise zero.
        direction: If not recovered, a unit d with Ad = 0 along which the objective does not
            rise. Otherwise zero.
        iterations: ADMM steps taken.
    """

    recovered: Any
    decided: Any
    dual: Any
    direction: Any
    iterations: Any

    @property
    def message(self) -> str:
        return describe(np.add(self.decided, self.recovered, dtype=int), _MESSAGES)


def certify(
    A: Any,
    x: Any,
    *,
    free: int = 0,
    weights: Any = None,
    nonnegative: bool = False,
    groups: Any = None,
) -> Verdict:
    """Decide, with a proof either way, whether x is the only minimiser of

        Σ weights·|z|  subject to  Az = Ax.

    Only the signs of x matter, and a tie counts as no. Leading axes are batch axes.

    Args:
        A: Shape (..., p, q). If A or x is complex, the cost is the sum of the moduli.
        x: Shape (..., q). Entries off the support must be exactly zero.
        free: How many of the last columns carry no penalty.
        weights: Shape (..., q - free). A zero frees its column. The default is all ones.
        nonnegative: Hold the penalised entries of z at or above zero, as those of x must be. Then
            `dual` may slope down freely off the support, and `direction` is not negative there.
        groups: A whole number for each column, as in `recover`.

    >>> verdict = certify([[1.0, 2.0]], [[0.0, 1.0], [1.0, 0.0]])
    >>> verdict.recovered
    array([ True, False])
    >>> verdict.direction[1].round(3)
    array([-0.894,  0.447])
    """
    A, free = check_matrix(A, free, or_complex=True)
    labels, x = check_groups(groups, A.shape[-1], free), number_array("x", x)
    weights, nonnegative = check_weights(weights, A.shape[-1] - free, labels), bool(nonnegative)
    checks.last_axis("x", x, A.shape[-1], "one for each column of A")
    if nonnegative and (labels is not None or is_complex(A, x)):
        other = "complex numbers" if labels is None else "groups"
        raise ValueError(f"certify cannot combine nonnegative=True with {other}: leave one out")
    if not is_traced(x, weights):
        _require_allowed(np.asarray(x)[..., : x.shape[-1] - free], np.asarray(weights), nonnegative)
    precision, has_complex = Precision.of(A, x, weights), is_complex(A, x)
    with precision.scope():
        A, x = precision.cast(A, has_complex), precision.cast(x, has_complex)
        weights = with_free(precision.cast(weights), free)
        if has_complex:
            proof = _prove_complex(A, weights, x, labels, precision)
        else:
            proof = _prove(A, weights, x, labels, free, nonnegative, precision)
    return precision.restore(Verdict(*proof))


def _require_allowed(x: np.ndarray, weights: np.ndarray, nonnegative: bool) -> None:
    batch_shape([Batched("x", x, 1), Batched("weights", weights, 1)])
    if nonnegative and (lowest := np.where((x < 0) & (weights > 0), x, 0).min(initial=0)) < 0:
        raise ValueError(
            f"x holds {lowest}, so it cannot be a solution with nonnegative=True: change its "
            "sign, or free its column"
        )
    if np.isinf(weights).any() and (np.isinf(weights) & (x != 0)).any():
        raise ValueError("x is not zero where its weight is infinite: change one of them")


def _prove_complex(A: Any, weights: Any, x: Any, labels: Any, precision: Precision) -> Proof:
    """A complex entry is a group of two real ones."""
    xp, (p, q) = precision.library, A.shape[-2:]
    labels = np.arange(q, dtype=np.int32) if labels is None else labels
    A = xp.block([[A.real, -A.imag], [A.imag, A.real]])
    weights, x = (xp.concatenate(two, -1) for two in ([weights, weights], [x.real, x.imag]))
    proof = _prove(A, weights, x, np.tile(labels, 2), 0, False, precision)
    dual = proof.dual[..., :p] + 1j * proof.dual[..., p:]
    direction = proof.direction[..., :q] + 1j * proof.direction[..., q:]
    return proof._replace(dual=dual, direction=direction)


def _prove(
    A: Any, weights: Any, x: Any, labels: Any, free: int, nonnegative: bool, precision: Precision
) -> Proof:
    (p, q), count = A.shape[-2:], math.prod(x.shape[:-1]) * math.prod(weights.shape[:-1])
    padding = Padding.of(A, free, math.inf if precision.traced or labels is not None else count)
    capacity = min(p + padding.rows + 1, q + padding.columns)
    solver = _MatrixCertifier(capacity, precision.dtype.name, nonnegative)
    size = 8 * p * (5 * q + 6 * p)

    def solve(A: Any, weights: Any, x: Any) -> Proof:
        grouping = None if labels is None else Batched("groups", labels, 1)
        matrix = _GivenMatrix(Batched("A", A, 2), Batched("weights", weights, 1), grouping)
        problem = Batched("x", x, 1)
        proof = solve_batch(solver, matrix, problem, size, precision.traced, SEARCH_WORKLOAD)
        if precision.traced or proof.decided.all():
            return proof
        return _settle_undecided(proof, nonnegative, matrix, problem)

    padded = padding.add(A, "pq"), padding.add(weights, "q", 1), padding.add(x, "q")
    proof = solve_in_turn(solve, *padded)
    direction, dual = padding.remove(proof.direction, proof.dual)
    return proof._replace(dual=dual, direction=direction)


class _GivenMatrix(NamedTuple):
    A: Any
    weights: Any
    labels: Any


class _ScaledMatrix(NamedTuple):
    exact: Dense
    rows: RowFactor
    row_scale: Array
    column_scale: Array
    weights: Array
    labels: Array | None


@dataclass(frozen=True)
class _MatrixCertifier(Certifier):
    """`Certifier` on a user's matrix, which is rescaled on the way in and out."""

    def prepare(self, matrix: _GivenMatrix) -> _ScaledMatrix:
        A, weights, labels = jax.lax.stop_gradient(matrix)
        scaled = equilibrate(A, weights, each_row=True)
        exact = Dense(scaled.matrix)
        rows = RowFactor.of(exact)
        return _ScaledMatrix(exact, rows, scaled.rows, scaled.columns, weights, labels)

    def init(self, prepared: _ScaledMatrix, x: Any) -> ProofSearch:
        """Data that is not valid gets signs of NaN, and no search."""
        x = jax.lax.stop_gradient(x)
        signs, fixed, labels = Planted.of(x, prepared.weights != 0, prepared.labels)
        valid = jnp.isfinite(x).all() & jnp.isfinite(prepared.exact.matrix).all()
        valid &= (prepared.weights >= 0).all() & ~(self.nonnegative & (signs < 0).any())
        valid &= ~(fixed & (prepared.weights == jnp.inf)).any()
        search = super().init(prepared, Planted(jnp.where(valid, signs, jnp.nan), fixed, labels))
        return search._replace(done=search.done | ~valid)

    def finish(self, prepared: _ScaledMatrix, search: ProofSearch) -> Proof:
        proof = self.prove(prepared, search)
        direction = proof.direction * prepared.column_scale
        direction /= or_one(jnp.abs(direction).max())
        decided = proof.decided & jnp.isfinite(search.planted.signs).all()
        dual = jnp.where(decided, proof.dual * prepared.row_scale, 0)
        direction = jnp.where(decided, direction / or_one(norm(direction)), 0)
        return Proof(proof.recovered & decided, decided, dual, direction, proof.iterations)


@compiled
def _restate(matrix: _GivenMatrix, x: Array) -> tuple[Scaled, Planted]:
    A, weights, labels = matrix
    return equilibrate(A, weights, each_row=True), Planted.of(x, weights != 0, labels)


def _settle_undecided(proof: Proof, nonnegative: bool, *arguments: Any) -> Proof:
    """Replace each undecided proof by that of `last_resort`, in the user's units."""
    proof = jax.tree.map(np.array, proof)
    shape = batch_shape(arguments)
    for flat in np.flatnonzero(~proof.decided):
        matrix, x = one_problem(arguments, shape, flat)
        is_finite = np.isfinite(x).all() and np.isfinite(matrix.A).all()
        if not (is_finite and (matrix.weights >= 0).all()):
            continue
        scaled, planted = jax.device_get(_restate(matrix, x))
        proved = last_resort.settle(scaled.matrix, planted, nonnegative)
        dual, direction = proved.dual * scaled.rows, proved.direction * scaled.columns
        found = proved.recovered, proved.decided, dual, direction / (np.linalg.norm(direction) or 1)
        for field, value in zip(proof, found, strict=False):
            field[np.unravel_index(flat, shape)] = value
    return proof
