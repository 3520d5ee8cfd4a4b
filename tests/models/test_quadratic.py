import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import Quadratic
from jaxdfo.runtime.display import save_plot

HESSIAN = np.array([[2.0, 0.0, -5.0], [0.0, 0.0, 0.01], [-5.0, 0.01, 10.0]])
MODEL = Quadratic(np.array([1.0, 2.0, 3.0]), 7.0, np.array([1.0, -1.0, 0.5]), HESSIAN)


def by_hand(x):
    a, b, c = np.moveaxis(x - MODEL.center, -1, 0)
    return 7 + a - b + c / 2 + a * a + 5 * c * c - 5 * a * c + 0.01 * b * c


@pytest.mark.parametrize("shape", [(), (5,), (2, 4), (0,)])
def test_it_is_callable_on_one_point_or_many(shape):
    x = np.random.default_rng(0).normal(size=(*shape, 3))
    values = MODEL(x)
    assert values.shape == shape and values.dtype == np.float64
    np.testing.assert_allclose(values, by_hand(x), rtol=1e-13)


def test_it_passes_through_jit_and_can_be_differentiated():
    x = jnp.asarray(MODEL.center, jnp.float32)
    hessian = jax.jit(lambda model, x: jax.hessian(model)(x))(MODEL, x)
    np.testing.assert_allclose(hessian, HESSIAN, rtol=1e-6)
    assert isinstance(MODEL(x), jax.Array) and MODEL(x).dtype == jnp.float32


def test_each_model_of_a_batch_gets_its_own_points():
    batch = jax.tree.map(lambda field: np.stack([field, field]), MODEL)
    batch.value[1] += 1
    x = np.random.default_rng(0).normal(size=(2, 4, 3))
    np.testing.assert_allclose(batch(x), by_hand(x) + np.array([[0], [1]]))
    np.testing.assert_allclose(batch(x[:, 0]), by_hand(x[:, 0]) + np.array([0, 1]))
    np.testing.assert_allclose(batch(x[0, 0]), by_hand(x[0, 0]) + np.array([0, 1]))
    with pytest.raises(ValueError, match="batch of models"):
        batch.interactions()


def test_interactions_come_largest_first_in_the_given_scale():
    assert MODEL.interactions() == [(0, 2, -5.0), (1, 2, 0.01)]
    assert MODEL.interactions(0.01) == [(0, 2, -5.0)]
    assert MODEL.interactions(0.01, scale=[1, 1e3, 1]) == [(1, 2, 0.01), (0, 2, -5.0)]


def test_the_sparse_hessian_stores_only_what_is_above_the_threshold():
    np.testing.assert_array_equal(MODEL.sparse_hessian().toarray(), HESSIAN)
    assert (MODEL.sparse_hessian().nnz, MODEL.sparse_hessian(0.01).nnz) == (6, 4)


def test_the_plot_shows_the_pattern_and_keeps_names_as_text():
    ax = MODEL.plot(names=["$x^$", "b", r"\frac"])
    ax.figure.canvas.draw()  # read as mathematics, the first name would fail here
    np.testing.assert_array_equal(ax.images[0].get_array().mask, HESSIAN == 0)
    assert "2 of 3" in ax.get_title()


def test_a_zero_hessian_can_be_drawn():
    ax = Quadratic([0.0], 0.0, [1.0], [[0.0]]).plot()
    ax.figure.canvas.draw()
    assert "0 of 0" in ax.get_title()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="x has shape"):
        MODEL([1.0, 2.0])
    with pytest.raises(ValueError, match="names has 1 entries"):
        MODEL.plot(names=["a"])
    with pytest.raises(ValueError, match="scale=0"):
        MODEL.interactions(scale=[1, 0, 1])


def test_names_get_a_font_that_has_their_letters_or_one_warning(tmp_path):
    model = Quadratic([0, 0], 0, [0, 0], [[1, 2], [2, 0]])
    # Matplotlib ships a font with the first, which is not its usual one. None has the second.
    save_plot(lambda ax: model.plot(ax, names=["𝔄", "b"]), tmp_path / "a.png")
    with pytest.warns(UserWarning, match="No font") as caught:
        save_plot(
            lambda ax: model.plot(ax, names=["\U0010fff0\U0010fff1", "b"]), tmp_path / "a.png"
        )
    assert len(caught) == 1
