import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo.optimize.step import trust_region_step

N, COUNT = 6, 400


def problems(kind):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(COUNT, N, N)))[0]
    curvatures, slopes = np.sort(rng.normal(size=(COUNT, N))), rng.normal(size=(COUNT, N))
    if kind == "definite":
        curvatures = 10.0 ** rng.uniform(-6, 3, (COUNT, N))
    if kind.startswith("singular"):
        curvatures = np.abs(curvatures) * (np.arange(N) > 1)
    if kind == "hard, twice":
        curvatures[:, 1] = curvatures[:, 0]
    if kind in ("hard", "hard, twice", "singular, consistent"):
        slopes[:, :2] = 0
    if kind == "nearly hard":
        slopes[:, 0] = 10.0 ** rng.uniform(-17, -5, COUNT)
    if kind == "hard, diagonal":
        slopes[:, 0], axes = 0, np.broadcast_to(np.eye(N), axes.shape)
    slopes *= kind != "no gradient"
    curvatures *= kind != "no curvature"
    hessian = np.einsum("kij,kj,klj->kil", axes, curvatures, axes)
    return np.einsum("kij,kj->ki", axes, slopes), hessian, 10.0 ** rng.uniform(-3, 3, COUNT)


KINDS = ["indefinite", "definite", "singular", "singular, consistent", "hard", "hard, twice"]
KINDS += ["hard, diagonal", "nearly hard", "no gradient", "no curvature"]


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("kind", KINDS)
def test_the_step_meets_the_conditions_for_a_global_minimum(kind, scale):
    gradient, hessian, radius = problems(kind)
    step = trust_region_step(scale * gradient, scale * hessian, radius)
    length = np.linalg.norm(step, axis=1)
    slope = gradient + np.einsum("kij,kj->ki", hessian, step)
    multiplier = -np.sum(slope * step, axis=1) / np.where(length > 0, length**2, 1)
    size = np.linalg.norm(gradient, axis=1) / radius + np.linalg.norm(hessian, 2, axis=(1, 2))
    tolerance = 1e-12 * size
    assert (length <= radius * (1 + 1e-14)).all()
    assert (np.linalg.norm(slope + multiplier[:, None] * step, axis=1) <= tolerance * radius).all()
    assert (multiplier >= -tolerance).all()
    assert (multiplier + np.linalg.eigvalsh(hessian)[:, 0] >= -tolerance).all()
    assert (multiplier * (1 - length / radius) <= tolerance).all()


def test_nan_spoils_only_its_own_problem():
    gradient, hessian, radius = problems("indefinite")
    clean = trust_region_step(gradient, hessian, radius)
    gradient[0, 0], hessian[1, 0, 0] = np.nan, np.inf
    steps = trust_region_step(gradient, hessian, radius)
    assert np.isnan(steps[:2]).all()
    np.testing.assert_array_equal(steps[2:], clean[2:])


def test_it_solves_the_hard_case_in_float32_under_jit():
    step = jax.jit(trust_region_step)(jnp.array([0, 3]), jnp.diag(jnp.array([-1, 2])), 2)
    assert step.dtype == np.float32
    np.testing.assert_allclose(np.abs(step), [3**0.5, 1], rtol=1e-6)


def test_no_radius_or_no_model_gives_no_step():
    assert trust_region_step([1, 2], -np.eye(2), 0).tolist() == [0, 0]
    assert trust_region_step([0, 0], np.zeros((2, 2)), 1).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (([1, 2], np.eye(3), 1), "hessian"),
        (([1, 2], np.eye(2), -1), "radius"),
        (([1, 2], np.eye(2), np.inf), "radius"),
        ((1.0, np.eye(1), 1), "gradient"),
        ((np.ones((3, 2)), np.eye(2), [1, 2]), "radius"),
    ],
)
def test_a_bad_argument_is_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        trust_region_step(*arguments)
