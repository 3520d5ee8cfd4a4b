from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdfo
from jaxdfo.kernels.optimizer.paper import samples
from jaxdfo.kernels.optimizer.status import RunStatus
from jaxdfo.optimize.run import Run
from tests.optimize.functions import bowl, valley

Optimizer = partial(jaxdfo.Optimizer, method="frobenius")


def finish(optimizer, fun, k=None, report=lambda points: points):
    while not optimizer.done:
        points = report(optimizer.ask(k))
        optimizer.tell(points, [fun(point) for point in points])
    return optimizer.result()


def test_ask_and_tell_follow_the_path_of_minimize():
    asked = finish(Optimizer([-1.2, 1]), valley)
    called = jaxdfo.minimize(valley, [-1.2, 1], method="frobenius")
    np.testing.assert_array_equal(asked.history.points, called.history.points)
    assert asked[1:6] == called[1:6]


def test_before_any_value_it_still_gives_as_many_new_points_as_asked():
    optimizer = Optimizer([0, 0], bounds=[(0, 1), (0, 0.1)])
    points = np.vstack([optimizer.ask(3), optimizer.ask(0), optimizer.ask(12)])
    assert np.unique(points, axis=0).shape == (15, 2)
    assert ((points >= 0) & (points <= [1, 0.1])).all()
    assert (optimizer.result().status, optimizer.result().nfev) == (RunStatus.RUNNING, 0)


def test_pending_points_count_toward_the_budget():
    optimizer = Optimizer([0, 0], max_evals=7)
    points = np.vstack([optimizer.ask(4), optimizer.ask(4), optimizer.ask(4)])
    assert (len(points), optimizer.done) == (7, True)
    optimizer.tell(points, [bowl(point) for point in points])
    assert (optimizer.result().nfev, optimizer.result().status) == (7, RunStatus.BUDGET)


def test_evaluations_that_the_user_has_are_used_and_not_asked_again():
    earlier = jaxdfo.minimize(valley, [-1.2, 1], method="frobenius", target=1e-3)
    optimizer = Optimizer([-1.2, 1])
    optimizer.tell(*earlier.history)
    result = finish(optimizer, valley)
    assert result.fun < 1e-9
    assert len(np.unique(result.history.points, axis=0)) == result.nfev < earlier.nfev + 25


def test_points_that_come_back_with_six_digits_are_recognised():
    optimizer, six_digits = Optimizer([-1.2, 1 / 3]), np.vectorize(lambda x: float(f"{x:.6g}"))
    result = finish(optimizer, valley, report=six_digits)
    assert result.success
    assert result.fun < 1e-6
    assert optimizer.pending.shape == (0, 2)


def test_a_point_that_never_comes_back_does_not_block_the_run():
    optimizer = Optimizer([-1.2, 1])
    points = optimizer.ask()
    optimizer.tell(points[1:], [valley(point) for point in points[1:]])
    lost = [points[0], *optimizer.ask(1)]
    assert finish(optimizer, valley).fun < 1e-8
    np.testing.assert_array_equal(optimizer.pending, lost)


def test_a_pytree_is_asked_for_and_told_with_a_leading_axis():
    optimizer = Optimizer({"a": jnp.zeros(()), "b": jnp.zeros(1)})
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x, bowl([x["a"], x["b"][:, 0]]))
    assert float(optimizer.result().x["b"][0]) == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize(
    ("points", "values", "cause"),
    [
        ([[0, 0], [1, 0]], [1], "one for each"),
        ([[0, 0, 0]], [1], "shape"),
        ([[0, 0], [np.nan, 0]], [1, 2], "NaN"),
        ([[0, 0], [3, 0]], [1, 2], "outside its bounds"),
        ([[0, 0], [1, 0]], [1, None], "real number"),
    ],
)
def test_a_bad_tell_is_refused_whole(points, values, cause):
    optimizer = Optimizer([0, 0], bounds=[(-2, 2)] * 2)
    with pytest.raises(ValueError, match=cause):
        optimizer.tell(points, values)
    assert optimizer.result().nfev == 0


def test_the_sample_set_grows_in_a_few_steps_and_a_checkpoint_follows(tmp_path):
    assert sorted({samples.capacity(50, count) for count in range(9999)}) == [256, 512, 1326]
    n, rng = 27, np.random.default_rng(0)
    points = rng.normal(size=(260, n))
    optimizer = Optimizer(np.zeros(n))
    optimizer.tell(points, np.sum(points**2, axis=1))
    optimizer.save(tmp_path / "run")
    kept = jaxdfo.Optimizer.load(tmp_path / "run")._run.state.memory.samples
    np.testing.assert_array_equal(np.asarray(kept.points)[np.asarray(kept.used)], points)


def test_between_rounds_done_only_reads(monkeypatch):
    optimizer = Optimizer([0, 0], method="frobenius")
    points = optimizer.ask()
    optimizer.tell(points, bowl(points.T))
    monkeypatch.setattr(Run, "_awaited", pytest.fail)
    assert not optimizer.done and len(optimizer.ask()) == 1
