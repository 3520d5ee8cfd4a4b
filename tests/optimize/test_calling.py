"""How the function is called: with keys, with labels, asynchronously, and in other processes."""

import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxdfo import Optimizer, minimize
from tests.optimize.functions import Recorded, bowl, valley

START = pd.Series({"T": 0.0, "p": 0.0})


def draw(x, key, scale):
    return scale * jax.random.uniform(key)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_each_evaluation_has_its_own_key_on_the_host_and_compiled(make):
    wanted = [draw(0, jax.random.fold_in(make(3), serial), 2.0) for serial in range(9)]
    for options in ({}, {"jit": True, "batch_size": 2}):
        result = minimize(
            draw, [0, 0], 2.0, key=make(3), max_evals=9, method="frobenius", **options
        )
        np.testing.assert_array_equal(result.history.values, wanted)


def test_a_resumed_run_gets_the_same_keys_and_refuses_another(tmp_path):
    def fun(x, key):
        return inner(x) + 1e-3 * jax.random.normal(key)

    options = {"key": jax.random.key(1), "noise": 1e-3, "max_evals": 20, "batch_size": 3}
    inner = Recorded(bowl, fail_after=10)
    with pytest.raises(RuntimeError):
        minimize(fun, [0, 0], checkpoint=tmp_path / "run", **options)
    inner.fail_after = None
    resumed = minimize(fun, [0, 0], checkpoint=tmp_path / "run", **options)
    np.testing.assert_equal(resumed.history, minimize(fun, [0, 0], **options).history)
    with pytest.raises(ValueError, match="another key"):
        minimize(fun, [0, 0], checkpoint=tmp_path / "run", **options | {"key": jax.random.key(2)})


@pytest.mark.parametrize("key", [3, "seed", np.zeros((2, 2), np.uint32)])
def test_what_is_no_key_is_refused(key):
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        minimize(pytest.fail, [0, 0], key=key)


@pytest.mark.parametrize(
    "bounds",
    [
        {"p": (-1, None)},
        pd.DataFrame({"low": [-1, None], "high": [None, 9]}, ["p", "T"]),
        (pd.Series({"p": -1, "T": -9}), pd.Series({"p": 9})),
        [(None, None), (-1, None)],
    ],
    ids=["dict", "table", "two series", "positions"],
)
def test_a_series_keeps_its_labels_and_its_bounds_match_them(bounds, tmp_path):
    options = {"bounds": bounds, "checkpoint": tmp_path / "run"}
    result = minimize(lambda x: bowl([x["T"], x.p]), START, **options)
    assert result.x.to_dict() == pytest.approx({"T": 1, "p": -1}, abs=1e-5)
    assert list(result.history.points.columns) == ["T", "p"]
    ax = result.plot_interactions(Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["T", "p"]
    assert Optimizer.load(tmp_path / "run").result().x.equals(pickle.loads(pickle.dumps(result.x)))


def test_a_function_written_for_an_array_still_works_on_a_series():
    def fun(x):
        return np.sum((x[1:] - x[:-1] - 3) ** 2) + (x[0] - 1) ** 2

    assert minimize(fun, START).x[1] == pytest.approx(4, abs=1e-5)


def test_labels_reach_a_compiled_function_and_ask_and_tell():
    result = minimize(lambda x: bowl([x["T"], x["p"]]), START, jit=True, method="frobenius")
    assert result.x["p"] == pytest.approx(-2, abs=1e-2)
    optimizer = Optimizer(START, radius={"p": 2, "T": 1})
    points = optimizer.ask()
    assert points.max().to_dict() == {"T": 1, "p": 2}
    optimizer.tell(points[["p", "T"]], points["T"])
    assert optimizer.result().x.to_dict() == {"T": -1, "p": 0}


def test_other_labels_are_named(tmp_path):
    minimize(bowl, START, checkpoint=tmp_path / "run", max_evals=1)
    with pytest.raises(ValueError, match="its variables are"):
        minimize(pytest.fail, START[::-1], checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="bounds has the label 'q'"):
        minimize(pytest.fail, START, bounds={"q": (0, 1)})


def test_one_slow_run_holds_up_no_other_worker():
    calls, released = [], threading.Event()

    def fun(x):
        calls.append(x)
        if len(calls) == 8:
            assert released.wait(60)
        elif len(calls) >= 20:
            released.set()
        return valley(x)

    with ThreadPoolExecutor(3) as executor:
        result = minimize(fun, [-1.2, 1], executor=executor, asynchronous=True)
    assert result.success and result.fun < 1e-10
    assert result.nfev == len(calls) == len(np.unique(calls, axis=0))


def test_an_asynchronous_run_keeps_its_budget_and_resumes(tmp_path):
    fun = Recorded(valley, fail_after=12)
    with ThreadPoolExecutor(3) as executor:
        options = {"executor": executor, "asynchronous": True, "checkpoint": tmp_path / "run"}
        with pytest.raises(RuntimeError):
            minimize(fun, [-1.2, 1], **options)
        assert Optimizer.load(tmp_path / "run").result().nfev == len(fun.points)
        fun.fail_after = None
        assert minimize(fun, [-1.2, 1], max_evals=20, **options).nfev == len(fun.points) - 1 == 20
        result = minimize(fun, [-1.2, 1], **options)
    assert result.success and result.nfev == len(np.unique(fun.points, axis=0))


def test_asynchronous_needs_an_executor():
    with pytest.raises(ValueError, match="needs an executor"):
        minimize(pytest.fail, [0, 0], asynchronous=True)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_works_without_jax_and_is_refused_with_it():
    """The pool pickles a function by its module's name, so these come from libraries."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        assert minimize(np.sum, [0, 0], bounds=[(-1, 1)] * 2, executor=executor).fun == -2
        with pytest.raises(ValueError, match="spawn"):
            minimize(jnp.sum, [0, 0], executor=executor, on_error="skip")


def test_an_executor_with_only_map_takes_the_same_path_as_none():
    options = {"method": "frobenius", "batch_size": 3, "max_evals": 14}
    mapped = minimize(bowl, [0, 0], executor=SimpleNamespace(map=map), **options)
    np.testing.assert_equal(mapped.history, minimize(bowl, [0, 0], **options).history)


def test_a_result_prints_its_answer_and_not_its_history():
    shown = repr(minimize(bowl, [0, 0], method="frobenius"))
    assert "success=True" in shown and "Converged" in shown and "history" not in shown
