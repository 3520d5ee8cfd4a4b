"""Decide whether a planted x is the only minimiser, with a proof, and without solving for it.

S is the support of x among the penalised columns, s its signs, F the free columns and C the rest.

- Yes: [A_F A_S] has full column rank, and some y has A_Fᵀy = 0, A_Sᵀy = s and ‖A_Cᵀy‖∞ < 1.
- No: some d ≠ 0 has Ad = 0 and s·d_S + ‖d_C‖₁ ≤ 0. Equality is a tie, so x is not the only one.

With x ≥ 0, a yes needs only A_Cᵀy < 1, and a no needs d_C ≥ 0 as well.

With groups, s has a unit vector for each, and ‖·‖∞ and ‖·‖₁ run over the groups' 2-norms. Those
norms are curved, so equality is a tie only if d stretches each group of x without turning it.

The vectors Aᵀy that meet the two equalities form an affine set. ADMM between that set and the unit
box either enters the box, which gives y, or finds a normal of the set that separates the two, which
gives d. The search may run in float32; the proof is then refined and checked against the exact
matrix. Those checks use array methods alone, so the host applies the very same ones in NumPy.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.l1.admm import Operator, RowFactor, douglas_rachford, ridge, steepness
from jaxdfo.kernels.l1.objective import group_sums, ratio
from jaxdfo.kernels.linalg import first_indices, library, norm, or_one, whitener


class Planted(NamedTuple):
    signs: Any  # (q,): s on S, and 0 elsewhere
    fixed: Any  # (q,): true on F and S
    labels: Any = None  # (q,): each column's group, below q. None gives each its own.

    @classmethod
    def of(cls, x: Any, penalised: Any, labels: Any = None) -> "Planted":
        if labels is None:
            return cls(library(x).sign(x) * penalised, (x != 0) | ~penalised)
        x = ratio(x, group_sums(abs(x), labels))  # The squares of a tiny group would underflow.
        norms = group_sums(x**2, labels) ** 0.5
        return cls(ratio(x, norms) * penalised, (norms != 0) | ~penalised, labels)

    def steepness(self, slopes: Any, nonnegative: bool = False) -> Any:
        """For each column, what a dual must keep below 1."""
        if self.labels is None:
            return steepness(slopes, nonnegative)
        return group_sums(slopes**2, self.labels) ** 0.5

    def into_box(self, slopes: Any, size: Any) -> Any:
        """The nearest slopes that are at most this steep."""
        if self.labels is None:
            return slopes.clip(-size, size)
        return slopes * jnp.minimum(size / or_one(self.steepness(slopes)), 1)

    def shares(self, vector: Any) -> Any:
        """What each entry adds to the cost."""
        return abs(vector) if self.labels is None else ratio(vector**2, self.steepness(vector))

    def cost(self, vector: Any) -> Any:
        """The sum of its groups' norms."""
        return self.shares(vector).sum(axis=-1)


class Tolerances(NamedTuple):
    equation: float  # how well an equation must hold, relative to the size of its terms
    tie: float  # margins thinner than this are ties


def tolerances(dtype: Any) -> Tolerances:
    return Tolerances(1e-13, 1e-9) if dtype == jnp.float64 else Tolerances(1e-6, 1e-4)


def room_in_box(correlations: Any, planted: Planted, nonnegative: bool) -> Any:
    """How far A_Cᵀy could move, and still be inside the box by more than a tie."""
    steepest = planted.steepness(correlations * ~planted.fixed, nonnegative).max(axis=-1)
    return 1 - tolerances(correlations.dtype).tie - steepest


def inside_box(correlations: Any, planted: Planted, slack: Any, nonnegative: bool) -> Any:
    """Is ‖A_Cᵀy‖∞ < 1, even if making the equalities exact moved it by `slack`?"""
    return slack < room_in_box(correlations, planted, nonnegative)


def admissible(direction: Any, planted: Planted, nonnegative: bool) -> Any:
    """With x ≥ 0, the zeros of x cannot fall. Apply this before the next two checks."""
    return direction * (planted.fixed | (direction > 0)) if nonnegative else direction


def is_null(direction: Any, image: Any, column_sizes: Any) -> Any:
    """Is image = Ad zero, next to the columns that it sums?"""
    terms = ((column_sizes * direction) ** 2).sum(axis=-1) * direction.shape[-1]
    return (image**2).sum(axis=-1) <= tolerances(direction.dtype).equation ** 2 * terms


def no_ascent(direction: Any, planted: Planted) -> Any:
    """Is d ≠ 0 and s·d_S + ‖d_C‖₁ ≤ 0?"""
    tolerance = tolerances(direction.dtype)
    outside, size = planted.cost(direction * ~planted.fixed), abs(direction).sum(axis=-1)
    change = (planted.signs * direction).sum(axis=-1) + outside
    doubt = tolerance.tie * outside + tolerance.equation * size
    if planted.labels is not None:
        stretch = planted.signs * group_sums(planted.signs * direction, planted.labels)
        turn = planted.cost((direction - stretch) * (planted.steepness(planted.signs) > 0))
        doubt = doubt * library(turn).where(turn <= tolerance.tie * size, 1, -1)
    return (size > 0) & (change <= doubt)


# Each round gains about as many digits as the search's precision holds, less the conditioning.
_REFINEMENTS = 8


class _Margins(NamedTuple):
    inside: float  # how far within the box a yes must be
    beyond: float  # how far past a tie a no must be
    length: float  # a shorter normal may be rounding error
    shrink: float  # the steps aim at a smaller box, or they could settle on the surface


# A float32 search leaves itself room, so that its proof survives the refinement. A float64 one
# accepts ties.
MARGINS = {"float32": _Margins(1e-4, 1e-4, 0.1, 1e-3), "float64": _Margins(2e-9, -1e-10, 1e-6, 0)}

# With x ≥ 0 and a constant row, as in a DCT, every no is a tie. So both searches accept ties.
_TIES = {"float32": -1e-3, "float64": -1e-10}
# There the box is smaller by this over the steps so far plus ten, and the slopes are pressed down
# by a multiple of that. Then a normal is above zero all over C, and needs no projection to be.
_ROOM, _PRESSURE = 2.0, 2.0


def below_box(slopes: Array, steps: Array) -> Array:
    """What takes the place of the projection on the box, with x ≥ 0."""
    room = _ROOM / (steps + 10).astype(slopes.dtype)
    return jnp.minimum(slopes - _PRESSURE * room, 1 - room)


class Factored(NamedTuple):
    exact: Operator
    rows: RowFactor  # in the precision of the search

    @classmethod
    def of(cls, exact: Operator, dtype: Any) -> "Factored":
        return cls(exact, RowFactor.of(jax.tree.map(lambda part: part.astype(dtype), exact)))


class Equalities(NamedTuple):
    """Bᵀy = (0, s) for B = [A_F A_S], padded to k columns and made orthonormal."""

    indices: Array  # (k,): B's columns in A
    combine: Array  # (k, k): basis = combine · (WB)ᵀ, with zero columns in the unused slots
    basis: Array  # (k, p)
    full_rank: Array

    @classmethod
    def of(cls, rows: RowFactor, fixed: Array, capacity: int) -> "Equalities":
        indices, used = first_indices(fixed, capacity)
        columns = (rows.operator.columns(indices) * used[:, None]) @ rows.whiten.T
        gram = columns @ columns.T
        squares = or_one(jnp.diagonal(gram))
        shift = ridge(gram.dtype)
        combine = whitener(gram, shift, used)
        # trace((BᵀB)⁻¹) for unit columns. Dependent ones bring it to about 1 / shift.
        full_rank = (jnp.sum(combine**2 * squares) < 0.05 / shift) & (fixed.sum() <= capacity)
        return cls(indices, combine, combine @ columns, full_rank)

    def spread(self, coefficients: Array, size: int) -> Array:
        """A combination of the basis, as one of A's columns."""
        return jnp.zeros(size, self.basis.dtype).at[self.indices].add(coefficients @ self.combine)


class ProofSearch(NamedTuple):
    planted: Planted
    equalities: Equalities
    target: Array  # (k,): the right-hand side, in the orthonormal basis
    z: Array  # (q,)
    normal: Array  # (q,): w - z, at the last step
    dual: Array  # (p,)
    multiplier: Array  # (k,)
    entered: Array  # the last step was inside the box
    done: Array
    iterations: Array


class Proof(NamedTuple):
    recovered: Any
    decided: Any
    dual: Any
    direction: Any
    iterations: Any = 0


def iteration_cap(rows: int, columns: int) -> int:
    """About as many steps as one linear program costs, after which the LP is the better bet."""
    return min(max(rows * columns // 8, 500), 100_000)


@dataclass(frozen=True)
class Certifier:
    """The search as a solver for the batch driver. Subclasses say where the matrix comes from."""

    capacity: int  # room for [A_F A_S]; with more columns than this, they must be dependent
    dtype: str  # of the search
    nonnegative: bool

    def init(self, matrix: Any, planted: Planted) -> ProofSearch:
        rows = matrix.rows
        signs = planted.signs.astype(self.dtype)
        equalities = Equalities.of(rows, planted.fixed, self.capacity)
        target = equalities.combine @ signs[equalities.indices]
        return ProofSearch(
            planted._replace(signs=signs),
            equalities,
            target,
            z=signs,
            normal=jnp.zeros_like(signs),
            dual=jnp.zeros_like(rows.whiten[0]),
            multiplier=jnp.zeros_like(target),
            entered=jnp.array(False),
            done=~equalities.full_rank,
            iterations=jnp.int32(0),
        )

    def advance(self, matrix: Any, search: ProofSearch) -> ProofSearch:
        operator, whiten = matrix.rows
        signs, fixed, _ = planted = search.planted
        basis = search.equalities.basis

        def project(z: Array) -> tuple[Array, tuple[Array, Array]]:
            whitened = whiten @ operator.apply(z)
            multiplier = basis @ whitened - search.target
            dual = (whitened - multiplier @ basis) @ whiten
            return jnp.where(fixed, signs, operator.adjoint(dual)), (dual, multiplier)

        margins = MARGINS[self.dtype]
        box = jnp.where(fixed, 1, 1 - margins.shrink).astype(self.dtype)

        def confine(v: Array) -> Array:
            if self.nonnegative:
                return jnp.where(fixed, signs, below_box(v, search.iterations))
            return planted.into_box(v, box)

        z, w, (dual, multiplier) = douglas_rachford(project, confine, search.z)
        normal = w - search.z
        entered = jnp.all(fixed | (planted.steepness(w, self.nonnegative) < 1 - margins.inside))
        length = planted.cost(normal)
        descent = -jnp.sum(multiplier * search.target)  # -s·d_S, where d_C is the normal
        beyond = _TIES[self.dtype] if self.nonnegative else margins.beyond
        separated = (length > margins.length) & (descent >= (1 + beyond) * length)
        if self.nonnegative:
            separated &= jnp.all(fixed | (normal > margins.inside / 10))
        hopeless = jnp.isnan(length) | (search.iterations >= iteration_cap(len(dual), len(z)))
        return search._replace(
            z=z,
            normal=normal,
            dual=dual,
            multiplier=multiplier,
            entered=entered,
            done=entered | separated | hopeless,
            iterations=search.iterations + 1,
        )

    def prove(self, matrix: Any, search: ProofSearch) -> Proof:
        """Refine the search's last step into a certificate, and check that."""
        dtype = matrix.exact[0].dtype
        no_dual = jnp.zeros(search.dual.shape, dtype)
        no_direction = jnp.zeros(search.z.shape, dtype)

        def yes() -> tuple[Array, Array, Array]:
            valid, dual = _refine_dual(matrix, search, self.nonnegative)
            return valid, jnp.where(valid, dual, 0), no_direction

        def no() -> tuple[Array, Array, Array]:
            valid, direction = _refine_direction(matrix, search, self.nonnegative)
            return valid, no_dual, jnp.where(valid, direction, 0)

        decided, dual, direction = lax.cond(search.entered, yes, no)
        return Proof(search.entered & decided, decided, dual, direction, search.iterations)


def _refine(correct: Any, start: Array) -> tuple[Array, Array, Array]:
    """Iterative refinement. `correct(v)` says if v is exact, what it found, and a better v."""

    def improve(carry: tuple) -> tuple:
        *_, better, rounds = carry
        exact, found, next_better = correct(better)
        return exact, found, better, next_better, rounds + 1

    first = (jnp.array(False), jnp.array(False), start, start, 0)
    exact, found, value, *_ = lax.while_loop(
        lambda carry: ~carry[0] & (carry[-1] < _REFINEMENTS), improve, first
    )
    return exact, found, value


def _refine_dual(matrix: Factored, search: ProofSearch, nonnegative: bool) -> tuple[Array, Array]:
    equalities, planted = search.equalities, search.planted
    dtype = matrix.exact[0].dtype
    tolerance = tolerances(dtype).equation * matrix.exact.column_sizes()

    def correct(dual: Array) -> tuple[Array, Array, Array]:
        correlations = matrix.exact.adjoint(dual)
        error = jnp.where(planted.fixed, correlations - planted.signs, 0)
        move = equalities.combine @ error[equalities.indices].astype(search.z.dtype)
        exact = jnp.all(jnp.abs(error) <= tolerance * norm(dual))
        inside = inside_box(correlations, planted, 2 * norm(move), nonnegative)
        return exact, inside, dual - (move @ equalities.basis) @ matrix.rows.whiten

    exact, inside, dual = _refine(correct, search.dual.astype(dtype))
    return exact & inside, dual


def _refine_direction(
    matrix: Factored, search: ProofSearch, nonnegative: bool
) -> tuple[Array, Array]:
    equalities, planted = search.equalities, search.planted
    # If B's columns are all but dependent, inverse iteration finds the combination that shows it.
    # Its start must not be orthogonal to that, as the signs are in a tie.
    combine = equalities.combine
    generic = jnp.cos(jnp.arange(1, len(combine) + 1, dtype=combine.dtype) ** 1.5)
    weakest = (search.target + 0.1 * combine @ generic) @ combine
    weakest = combine @ (weakest / or_one(norm(weakest)))
    coefficients = jnp.where(equalities.full_rank, search.multiplier, weakest)
    guess = search.normal + equalities.spread(coefficients, len(search.z))
    guess *= jnp.where(jnp.sum(guess * planted.signs) > 0, -1, 1) / or_one(norm(guess))
    column_sizes = matrix.exact.column_sizes()

    def correct(direction: Array) -> tuple[Array, Array, Array]:
        image = matrix.exact.apply(direction)
        descends = no_ascent(direction, planted) & (norm(direction) > 0.5)
        better = direction - matrix.rows.least_norm(image.astype(guess.dtype))
        null = is_null(direction, image, column_sizes)
        return null, descends, admissible(better, planted, nonnegative)

    guess = admissible(guess, planted, nonnegative)
    null, descends, direction = _refine(correct, guess.astype(column_sizes.dtype))
    return null & descends, direction
