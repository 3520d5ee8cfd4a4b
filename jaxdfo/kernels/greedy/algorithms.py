"""OMP, NIHT, HTP, CoSaMP and AMP. In the formulas r = b - Ax, and H keeps the h largest groups."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdfo.kernels.greedy.problem import UnitProblem
from jaxdfo.kernels.greedy.pursuit import Pursuit, PursuitState
from jaxdfo.kernels.linalg import norm, or_one, select

# What is left of a unit vector is rounding error, if it is shorter than this.
_NEGLIGIBLE = 1e-9
# A fit on nearly as many columns as rows can leave this residual, which picks columns at random.
_ROUNDING_OF_FIT = 1e-6
# NIHT's two constants, which its paper calls c and κ. It needs κ(1 - c) > 1.
_MARGIN, _SHRINK = 0.01, 2.0
# AMP chooses its threshold among this many values.
_THRESHOLDS = 200


class OMP(Pursuit):
    """Orthogonal matching pursuit: h times, add the column that is most like r, and fit again.

    J. A. Tropp and A. C. Gilbert, "Signal recovery from random measurements via orthogonal
    matching pursuit", IEEE Trans. Inf. Theory 53 (2007).

    It carries an orthonormal basis of the chosen columns, which gives r without x.
    """

    patience = most_steps = math.inf

    def start(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        room = min(self.capacity * self.group, len(problem.b))
        basis = jnp.zeros((room, len(problem.b)), problem.b.dtype)
        return state._replace(own=basis, done=state.done | (problem.rows < self.group))

    def step(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        scores = self.scores(state.residual @ problem.A)
        best = jnp.argmax(jnp.where(state.support, -1, scores))

        def add_column(member: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, residual = carry
            new = problem.A[:, best * self.group + member]
            new -= (basis @ new) @ basis
            new *= jnp.where(norm(new) > _NEGLIGIBLE, 1 / or_one(norm(new)), 0)
            place = state.steps * self.group + member
            return basis.at[place].set(new), residual - (residual @ new) * new

        basis, residual = lax.fori_loop(0, self.group, add_column, (state.own, state.residual))
        done = state.steps + 1 >= jnp.minimum(problem.sparsity, problem.rows // self.group)
        support = state.support.at[best].set(True)
        return state._replace(residual=residual, support=support, own=basis, done=done)

    def finish(self, problem: UnitProblem, state: PursuitState) -> Array:
        return problem.restored(self.fit(problem, state.support))


class NIHT(Pursuit):
    """Normalised iterative hard thresholding: x ← H(x + μAᵀr), with the best μ for x's support.

    T. Blumensath and M. E. Davies, "Normalized iterative hard thresholding: guaranteed stability
    and performance", IEEE J. Sel. Top. Signal Process. 4 (2010).

    A step that changes the support is refused unless it is sure to lower ‖r‖. The state carries
    the share of μ to try next.
    """

    patience, most_steps = 50, 3000

    def start(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        support = self.largest(problem, problem.b @ problem.A)
        return state._replace(support=support, own=jnp.ones_like(state.record))

    def step(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        gradient = state.residual @ problem.A
        along = self.only(state.support, gradient)
        length = state.own * (norm(along) / or_one(norm(problem.A @ along))) ** 2
        moved = state.x + length * gradient
        support = self.largest(problem, moved)
        x = self.only(support, moved)
        change = problem.A @ (x - state.x)

        same_support = (support == state.support).all()
        is_safe = length * norm(change) ** 2 <= (1 - _MARGIN) * norm(x - state.x) ** 2
        is_stationary = same_support & (norm(along) <= _NEGLIGIBLE * norm(state.residual))
        residual, whole = state.residual - change, jnp.ones_like(state.own)
        taken = state._replace(
            x=x, residual=residual, support=support, own=whole, done=is_stationary
        )
        refused = state._replace(own=state.own / (_SHRINK * (1 - _MARGIN)))
        return select(same_support | is_safe, taken, refused)


class HTP(Pursuit):
    """Hard thresholding pursuit: fit b on the support of H(x + Aᵀr), until that repeats.

    S. Foucart, "Hard thresholding pursuit: an algorithm for compressive sensing", SIAM J. Numer.
    Anal. 49 (2011).
    """

    def step(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        support = self.largest(problem, state.x + state.residual @ problem.A)
        x = self.fit(problem, support)
        done = (support == state.support).all() | ~self.is_determined(problem, support)
        residual = problem.b - problem.A @ x
        return state._replace(x=x, residual=residual, support=support, done=done)


class CoSaMP(Pursuit):
    """Compressive sampling matching pursuit: add the 2h largest of Aᵀr, fit b, and keep h.

    D. Needell and J. A. Tropp, "CoSaMP: iterative signal recovery from incomplete and inaccurate
    samples", Appl. Comput. Harmon. Anal. 26 (2009).

    With more candidates than rows there is no such fit, and it ends with x = 0, unless it
    has converged already.
    """

    # At its edge the residual wanders for dozens of steps before it falls, so it is never hurried.
    patience, most_steps = math.inf, 100

    def step(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        candidates = state.support | self.largest(problem, state.residual @ problem.A, 2)
        fitted = self.fit(problem, candidates, 3)
        support = self.largest(problem, fitted)
        x = self.only(support, fitted)
        is_determined = self.is_determined(problem, candidates)
        done, residual = (x == state.x).all() | ~is_determined, problem.b - problem.A @ x
        following = state._replace(x=x, residual=residual, support=support, done=done)
        has_converged = ~is_determined & (norm(state.residual) < _ROUNDING_OF_FIT)
        return select(has_converged, state._replace(done=done), following)


class AMP(Pursuit):
    """Approximate message passing: x ← η(x + Aᵀz), and then z ← b - Ax + z·(div η)/p.

    D. L. Donoho, A. Maleki and A. Montanari, "Message-passing algorithms for compressed sensing",
    PNAS 106 (2009).

    η shrinks each group's norm by t‖z‖/√p. The state carries t, and z as its residual.
    """

    patience, most_steps = 400, 3000

    def start(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        """Take the minimax t for this sparsity, which gives AMP the transition of ℓ1 minimisation.

        It minimises h(B + t²) + (G - h)·E(χ - t)₊², where χ is the norm of B normal numbers.
        """
        t = (jnp.arange(_THRESHOLDS) + 0.5) * (self.group**0.5 + 6) / _THRESHOLDS
        log_density = (self.group - 1) * jnp.log(t) - t**2 / 2
        density = jnp.exp(log_density - log_density.max())
        excess = jnp.maximum(t - t[:, None], 0) ** 2 @ density / density.sum()
        zeros = len(state.support) - problem.sparsity
        risk = problem.sparsity * (self.group + t**2) + zeros * excess
        return state._replace(own=t[jnp.argmin(risk)])

    def step(self, problem: UnitProblem, state: PursuitState) -> PursuitState:
        noisy = state.x + state.residual @ problem.A
        threshold = state.own * norm(state.residual) / jnp.sqrt(problem.rows.astype(noisy.dtype))
        sizes = self.sizes(noisy)
        kept = jnp.where(sizes > threshold, 1 - threshold / or_one(sizes), 0)
        x = self.only(kept, noisy)
        divergence = jnp.sum((kept > 0) + (self.group - 1) * kept)
        residual = problem.b - problem.A @ x + state.residual * divergence / problem.rows
        return state._replace(x=x, residual=residual)


ALGORITHMS: dict[str, type[Pursuit]] = {
    "omp": OMP,
    "niht": NIHT,
    "htp": HTP,
    "cosamp": CoSaMP,
    "amp": AMP,
}
