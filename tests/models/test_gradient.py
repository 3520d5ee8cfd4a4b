import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxdfo import value_and_grad

# The size of the docstring's example, whose compilation these tests share.
N, SAMPLES, KEY = 100, 25, jax.random.key(0)
ACTIVE = np.array([4, 50, 77])
X = np.random.default_rng(0).uniform(0.5, 1, N)
GRADIENT = np.isin(np.arange(N), ACTIVE) * 2 * X


def sparse(x):
    return (x[ACTIVE] ** 2).sum()


def test_called_normally_it_runs_on_the_host_in_float64():
    calls = []
    value, gradient = value_and_grad(lambda x: calls.append(x) or sparse(x), samples=SAMPLES)(
        X, KEY
    )
    assert len(calls) == SAMPLES + 1 and {type(x) for x in calls} == {np.ndarray}
    assert value == sparse(X) and gradient.dtype == np.float64
    np.testing.assert_allclose(gradient, GRADIENT, rtol=1e-6)


def test_float32_behind_a_python_float_is_noticed():
    f = value_and_grad(lambda x: float(sparse(x.astype(np.float32))), samples=SAMPLES)
    np.testing.assert_allclose(f(X, KEY)[1], GRADIENT, atol=3e-3)


def test_too_few_samples_still_give_a_direction_of_ascent():
    assert value_and_grad(lambda x: x @ X, samples=SAMPLES)(X, KEY)[1] @ X > 0.05 * X @ X


def test_a_failed_value_gives_nan():
    f = value_and_grad(lambda x: np.nan if x[0] > X[0] else 1.0, samples=SAMPLES)
    assert np.isnan(f(X, KEY)[1]).all()


@pytest.mark.parametrize("samples", [3, 8])
def test_numpy_code_and_a_dense_gradient_work_under_jit_and_vmap(samples):
    def black_box(tree, factor):
        return float(factor * np.sum(np.asarray(tree["a"]) ** 2) + tree["b"])

    f = jax.jit(jax.vmap(value_and_grad(black_box, samples=samples), (None, 0, 0)))
    tree = {"a": jnp.array([1.0, -2.0]), "b": jnp.array(0.5)}
    values, gradients = f(tree, jax.random.split(KEY), jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(values, [5.5, 10.5])
    np.testing.assert_allclose(gradients["a"], [[2, -4], [4, -8]], atol=0.05)
    np.testing.assert_allclose(gradients["b"], 1, atol=0.05)


def test_under_jit_only_the_data_of_the_function_need_be_traced():
    def gradient(slope):
        return value_and_grad(lambda x: slope @ x, samples=8)(np.ones(3), KEY)[1]

    np.testing.assert_allclose(jax.jit(gradient)(jnp.arange(3.0)), [0, 1, 2], atol=0.01)


def test_optax_trains_a_function_whose_derivative_is_zero_everywhere():
    def staircase(x):
        return jnp.sum((jnp.round(200 * x[ACTIVE]) / 200 - 2) ** 2)

    f, optimiser = value_and_grad(staircase, samples=SAMPLES, radius=0.1), optax.sgd(0.2)

    def step(carry, key):
        x, state = carry
        value, gradient = f(x, key)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(x, updates), state), value

    x = jnp.asarray(X)
    assert not jax.grad(staircase)(x).any()
    (x, _), values = jax.lax.scan(step, (x, optimiser.init(x)), jax.random.split(KEY, 30))
    assert values[0] > 3 and values[-1] < 0.01
    np.testing.assert_allclose(x[ACTIVE], 2, atol=0.1)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="samples=0"):
        value_and_grad(sparse, samples=0)
    with pytest.raises(ValueError, match="radius=0"):
        value_and_grad(sparse, samples=5, radius=0)
    with pytest.raises(ValueError, match="must return one number"):
        jax.jit(value_and_grad(lambda x: x, samples=5))(jnp.ones(3), KEY)
    with pytest.raises(TypeError, match="key=3"):
        value_and_grad(sparse, samples=5)(X, 3)
