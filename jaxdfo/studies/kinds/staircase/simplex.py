"""Bounds on nested trials' thresholds by the simplex walk: draw, eliminate, walk, and check.

On a GPU the walk is a CUDA kernel between two JAX programs, and only the bounds leave the card.
Small trials on a core go the same way, with Numba's walk. For a larger one JAX only draws it, and
the other steps take it in Numba and NumPy, by its exact shapes: that is, with no padding.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdfo.kernels.l1.admm import Dense
from jaxdfo.kernels.l1.certify.nesting import Axes, Bounds
from jaxdfo.kernels.l1.certify.row_spaces import Orthonormal
from jaxdfo.kernels.l1.certify.walk.claims import Course, Walked, margin_for, proved_bounds
from jaxdfo.kernels.linalg import zeros_unless
from jaxdfo.runtime import devices, workers
from jaxdfo.runtime.compiling import compiled
from jaxdfo.runtime.solver import Chunk, Generated, Plan
from jaxdfo.studies.design import trials
from jaxdfo.studies.design.on_device import NestedTrial, TrialRecipe
from jaxdfo.studies.kinds.staircase import walkers
from jaxdfo.studies.kinds.staircase.core_check import CoreChecker

# A core takes a matrix with this many entries by its exact shapes. On a smaller one NumPy's many
# calls would cost more than they save, and would keep the threads waiting for Python's lock.
_EXACT_SHAPES_FROM = 10_000
# That check magnifies rounding more, so the walk's margin is this many times as wide. More would
# spare it projections, and send more near ties to the host's linear programs.
_OBLIQUE_WIDENING = 16


class WalkBatch(NamedTuple):
    """All that the programs know of a batch of walks, besides their recipe."""

    trials: int
    capacity: int  # the most columns that become fixed
    side_by_side: bool  # A GPU takes the trials together, and a core one after another.
    stays_in_jax: bool  # for the elimination and the check

    def map(self, function: Callable, batch: Any) -> Any:
        if self.trials == 1:  # A loop would copy every result.
            return jax.tree.map(lambda a: a[None], function(jax.tree.map(lambda a: a[0], batch)))
        return jax.vmap(function)(batch) if self.side_by_side else lax.map(function, batch)


class Matrices(NamedTuple):
    """What the proofs are checked against. No walk sees them."""

    A: Array  # with its columns in the order in which they are fixed
    gram: Array  # AAᵀ


class Drawn(NamedTuple):
    """A trial, with its columns in the order in which they are fixed."""

    A: Any
    signs: Any
    counts: Any  # (sparsities,): the columns that are fixed at each


@functools.partial(compiled, static=2)
def draw(recipe: TrialRecipe, layout: WalkBatch, axes: Axes, first: NestedTrial) -> Any:
    """A batch of trials, from the place of `first` on. The user's matrices have a row for each.

    Each is a `Drawn` or, if the batch stays in JAX, its `Matrices` and its `Course`.
    """
    experiment = recipe.experiment

    def one(trial: tuple[Array, Array | None]) -> Drawn | tuple[Matrices, Course]:
        number, matrix = trial
        key, _ = recipe.trial(Generated(first.place.source, number))
        last = axes.samples[axes.samples_length - 1]

        def parts() -> tuple[Any, Any]:
            operator = recipe.operator(key, last) if matrix is None else Dense(matrix)
            return operator, trials.nesting(experiment, key, axes.sparsity, experiment.width)

        operator, nesting = zeros_unless(last > 0, parts)
        A = operator.columns(nesting.order).T
        drawn = Drawn(A, nesting.signs[nesting.order], nesting.counts)
        if not layout.stays_in_jax:
            return drawn
        course = Course.of(*drawn, layout.capacity, experiment.nonnegative)
        return Matrices(A, operator.gram()), course

    numbers = first.place.number + jnp.arange(layout.trials, dtype=jnp.int32)
    return layout.map(one, (numbers, first.matrix))


@functools.partial(compiled, static=2)
def check(
    layout: WalkBatch, nonnegative: bool, axes: Axes, drawn: tuple[Matrices, Course], walked: Walked
) -> Bounds:
    def one(trial: tuple[tuple[Matrices, Course], Walked]) -> Bounds:
        (matrices, course), found = trial
        space = Orthonormal.of(*matrices, layout.capacity)
        return proved_bounds(space, course, found, axes, nonnegative)

    return layout.map(one, (drawn, walked))


class DrawnSimplex(NamedTuple):
    """These steps, as a solver for the batch driver. Its problems are `NestedTrial`."""

    recipe: TrialRecipe
    capacity: int
    rows: int  # that the walk may use; the others are padding

    def solve_in_stages(self, plan: Plan, chunk: Chunk) -> Bounds:
        axes, count, experiment = chunk.shared, chunk.problem_count, self.recipe.experiment
        rules = walkers.WalkRules(self.rows, experiment.unpenalised, experiment.nonnegative)
        is_small = self.rows * experiment.width < _EXACT_SHAPES_FROM
        on_gpu = devices.facts().has_many_lanes
        layout = WalkBatch(plan.chunk_size, self.capacity, on_gpu, stays_in_jax=on_gpu or is_small)
        is_loaded = walkers.start_loading()
        drawn = draw(self.recipe, layout, axes, chunk.problems)
        if not layout.stays_in_jax:
            each = itertools.islice(zip(*map(np.asarray, drawn), strict=True), count)
            found = [_by_exact_shapes(Drawn(*trial), axes, rules) for trial in each]
            return Bounds(*map(np.array, zip(*found, strict=True)))
        checked = functools.partial(check, layout, experiment.nonnegative, axes, drawn)
        if not is_loaded():  # The check can compile in the meantime.
            checked(walkers.nothing_found(drawn[1]))
        walked = walkers.run(drawn[1], count, rules)
        workers.raise_if_stopped()
        return checked(walked)


def _by_exact_shapes(trial: Drawn, axes: Axes, rules: walkers.WalkRules) -> Bounds:
    A = trial.A[: rules.rows]
    factors = walkers.Factors.of(A)
    with np.errstate(all="ignore"):  # A zero pivot gives NaN, which proves nothing.
        margin = margin_for(A, factors.U, rules.nonnegative, _OBLIQUE_WIDENING)
        course = Course(factors.U, trial.signs, trial.counts, margin)
        walked = walkers.run(Course(*(np.asarray(part)[None] for part in course)), 1, rules)
        workers.raise_if_stopped()
        checker = CoreChecker.of(A, trial.signs, factors, rules.nonnegative)
        samples = axes.samples[: axes.samples_length]
        return checker.bounds(Walked(*(part[0] for part in walked)), trial.counts, samples)
