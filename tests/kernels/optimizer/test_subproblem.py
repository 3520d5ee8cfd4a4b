import clarabel
import jax
import numpy as np
import pytest
from scipy import sparse

from jaxdfo.kernels.optimizer.subproblem import ball_step, box_step
from jaxdfo.runtime.precision import float64

N, COUNT = 8, 200
steps_in_boxes = jax.jit(jax.vmap(box_step))


def problems(convex):
    rng = np.random.default_rng(1)
    factor = rng.normal(size=(COUNT, N, N)) * 10.0 ** rng.uniform(-2, 0.5, (COUNT, 1, N))
    hessian = factor @ factor.mT if convex else factor + factor.mT
    lower, upper = rng.choice([0, 0.1, 0.5, 1e3], (2, COUNT, N))
    return rng.normal(size=(COUNT, N)), hessian, 10 ** rng.uniform(-1, 1, COUNT), -lower, upper


def change(gradient, hessian, step):
    return np.einsum("ki,ki->k", step, gradient + np.einsum("kij,kj->ki", hessian, step) / 2)


def by_clarabel(gradient, hessian, radius, lower, upper):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    rows = sparse.csc_matrix(np.vstack([np.eye(N), -np.eye(N), np.zeros(N), np.eye(N)]))
    limits = np.concatenate([upper, -lower, [radius], np.zeros(N)])
    cones = [clarabel.NonnegativeConeT(2 * N), clarabel.SecondOrderConeT(N + 1)]
    problem = sparse.csc_matrix(np.triu(hessian)), gradient, rows, limits, cones
    return clarabel.DefaultSolver(*problem, settings).solve().obj_val


@pytest.mark.parametrize("convex", [True, False])
def test_a_step_in_a_box_is_feasible_and_goes_downhill(convex):
    gradient, hessian, radius, lower, upper = data = problems(convex)
    with float64():
        step = np.asarray(steps_in_boxes(*data))
    assert ((lower <= step) & (step <= upper)).all()
    assert (np.linalg.norm(step, axis=1) <= radius * (1 + 1e-12)).all()
    assert (change(gradient, hessian, step) < 0).all()
    if convex:
        least = [by_clarabel(*problem) for problem in zip(*data, strict=True)]
        np.testing.assert_allclose(change(gradient, hessian, step), least, rtol=1e-6, atol=1e-7)


def test_bounds_out_of_reach_change_nothing():
    gradient, hessian, radius, lower, _ = problems(convex=False)
    far = np.full_like(lower, np.inf)
    with float64():
        free = jax.vmap(ball_step)(gradient, hessian, radius)
        np.testing.assert_allclose(steps_in_boxes(gradient, hessian, radius, -far, far), free)
