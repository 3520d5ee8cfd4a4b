"""What the greedy algorithms share: their state, when they stop, and their work on supports.

Entries come in consecutive groups, which are chosen or dropped whole by their 2-norms. Groups of
one entry give each algorithm in its original form.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.greedy.problem import SparseProblem, UnitProblem, least_squares
from jaxdfo.kernels.linalg import first_indices, norm

# A residual below this share of ‖b‖ is rounding error, and one above this multiple has diverged.
_SOLVED, _DIVERGED = 1e-13, 1e6
# A step makes progress if its residual is this share below that of the last step that did.
_PROGRESS = 1e-3


class PursuitState(NamedTuple):
    x: Array  # (N,)
    residual: Array  # (p,)
    support: Array  # (groups,)
    own: Any  # Whatever else the algorithm carries from step to step.
    steps: Array
    record: Array  # The norm of the residual after the last step that made progress.
    record_step: Array
    done: Array


@dataclass(frozen=True)
class Pursuit(abc.ABC):
    """A solver for the batch driver, whose "matrix" is a whole `SparseProblem`."""

    free: int
    group: int
    capacity: int  # No problem has a larger sparsity.

    # It stops after so many steps without progress, or so many in all. More of either would
    # recover a few more trials at the edge, and spend longer on every failure.
    patience: ClassVar[float] = 30
    most_steps: ClassVar[float] = 300

    @abc.abstractmethod
    def step(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        """One iteration of the algorithm. It sets `done` if it knows that it has ended."""

    def start(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        """Adjust the first state, in which x is zero."""
        return state

    def prepare(self, problem: SparseProblem) -> UnitProblem:
        return UnitProblem.of(problem, self.free)

    def init(self, problem: UnitProblem, _: Any) -> PursuitState:
        x, size, none = jnp.zeros_like(problem.units), norm(problem.b), jnp.int32(0)
        done = (size <= _SOLVED) | (problem.sparsity == 0) | (problem.rows == 0)
        support = jnp.zeros(len(x) // self.group, bool)
        return self.start(problem, PursuitState(x, problem.b, support, (), none, size, none, done))

    def advance(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        state, steps = self.step(problem, state), state.steps + 1
        size = norm(state.residual)
        progress = size < (1 - _PROGRESS) * state.record
        record_step = jnp.where(progress, steps, state.record_step)
        gave_up = (steps - record_step >= self.patience) | (steps >= self.most_steps)
        record = jnp.where(progress, size, state.record)
        done = state.done | gave_up | (size <= _SOLVED) | ~(size < _DIVERGED)
        return state._replace(steps=steps, record=record, record_step=record_step, done=done)

    def finish(self, problem: UnitProblem, state: PursuitState) -> Array:
        """The estimate of x, which is NaN if the algorithm diverged."""
        return jnp.where(norm(state.residual) < _DIVERGED, problem.restored(state.x), jnp.nan)

    def sizes(self, values: Array) -> Array:
        """The 2-norm of each group."""
        if self.group == 1:
            return abs(values)
        return jnp.linalg.norm(values.reshape(-1, self.group), axis=1)

    def scores(self, values: Array) -> Array:
        """The sizes in float32, so that a device's own rounding errors break no tie."""
        return self.sizes(values).astype(jnp.float32)

    def largest(self, problem: UnitProblem, values: Array, multiple: int = 1) -> Array:
        """The support of the `multiple` × sparsity largest groups. In a tie the first one wins."""
        scores = self.scores(values)
        order = lax.top_k(scores, min(multiple * self.capacity, len(scores)))[1]
        wanted = jnp.arange(len(order)) < multiple * problem.sparsity
        return jnp.zeros(len(scores), bool).at[order].set(wanted)

    def only(self, support: Array, values: Array) -> Array:
        return values * jnp.repeat(support, self.group)

    def is_determined(self, problem: UnitProblem, support: Array) -> Array:
        return support.sum() * self.group <= problem.rows

    def fit(self, problem: UnitProblem, support: Array, multiple: int = 1) -> Array:
        """Least squares on up to `multiple` × sparsity groups; zero if they outnumber the rows."""
        room = min(multiple * self.capacity * self.group, *problem.A.shape)
        indices, used = first_indices(jnp.repeat(support, self.group), room)
        used &= self.is_determined(problem, support)
        found = least_squares(problem.A[:, indices] * used, problem.b, used)
        return jnp.zeros_like(problem.units).at[indices].add(found)
