import json
import os
import shutil
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import Study, draw_trial, find_threshold, sweep
from jaxdfo.runtime import machine
from tests.peers import highs_l1
from tests.release.record import STUDIES, coin_flips

KIND = {"columns": 24, "ensemble": "gaussian"}
GRID = KIND | {"samples": [9, 14], "sparsity": [2, 5], "trials": 12}


def least_norm(A, b, free):
    return np.linalg.lstsq(A, b)[0]


def renamed(function, name):
    def wrapper(*arguments):
        return function(*arguments)

    wrapper.__name__ = name
    return wrapper


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 1)


@pytest.mark.parametrize("options", [{}, {"n": 4, "columns": None, "ensemble": "psi"}])
def test_a_solver_that_calls_highs_gives_the_built_in_counts(options):
    built_in, own = sweep(**GRID | options), sweep(**GRID | options, solver=highs_l1)
    np.testing.assert_array_equal(own.successes, built_in.successes)
    assert 0 < own.successes.sum() < 48 and own.solver == "highs_l1"


def test_a_solver_sees_the_trials_of_draw_trial_at_their_own_size(one_core):
    seen = []
    study = sweep(**GRID, noise=0.1, tol=0.6, solver=lambda *p: seen.append(p) or least_norm(*p))
    trials = [draw_trial(None, 14, 5, k, **KIND, noise=0.1) for k in range(12)]
    assert len(seen) == 48
    for (A, b, free), trial in zip(seen[-12:], trials, strict=True):
        assert np.array_equal(A, trial.A) and np.array_equal(b, trial.b) and free == 0
    errors = [np.linalg.norm(least_norm(t.A, t.b, 0) - t.x) for t in trials]
    assert study.error[1, 1] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    sizes = np.linalg.norm([t.x for t in trials], axis=1)
    assert 0 < study.successes[1, 1] == np.sum(errors <= 0.6 * sizes) < 12


def test_a_slow_solver_runs_in_other_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)

    def slow(A, b, free):
        time.sleep(0.02)
        (tmp_path / str(os.getpid())).touch()
        return np.linalg.lstsq(A, b)[0]

    expected = sweep(**GRID, solver=least_norm).error
    np.testing.assert_allclose(sweep(**GRID, solver=slow).error, expected)
    assert len(list(tmp_path.iterdir())) > 1
    lock, parent = threading.Lock(), os.getpid()
    with pytest.warns(UserWarning, match="cannot be sent"):
        sweep(**GRID | {"trials": 4}, solver=lambda *p: (lock, slow(*p))[1])
    with pytest.raises(ValueError, match=r"lost its process.*samples="):
        sweep(**GRID, solver=lambda *p: slow(*p) if os.getpid() == parent else os._exit(1))


@pytest.mark.parametrize("x64", [False, True])
def test_a_jitted_solver_is_traced_once_for_each_sample_count(x64, tmp_path):
    traced = []

    @jax.jit
    def pseudo_inverse(A, b, free):
        traced.append((A.shape, A.dtype.itemsize))
        return A.T @ jnp.linalg.solve(A @ A.T, b)

    with jax.enable_x64(x64):
        sweep(**GRID | {"trials": 5}, solver=pseudo_inverse, tol=0.7, out=tmp_path)
        study = sweep(**GRID, solver=pseudo_inverse, tol=0.7, out=tmp_path)
    expected = sweep(**GRID, solver=least_norm, tol=0.7)
    assert set(traced) == {((p, 24), 8 if x64 else 4) for p in (9, 14)} and len(traced) <= 4
    np.testing.assert_allclose(study.error, expected.error, rtol=1e-4)
    assert np.array_equal(study.successes, expected.successes) and study.successes.any()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: np.zeros((24, 1)), r"returned shape \(24, 1\), not \(24,\)"),
        (lambda: None, "returned no numbers"),
    ],
)
def test_a_failing_solver_is_named_with_its_trial_and_loses_nothing(answer, message, tmp_path):
    fatal = draw_trial(None, 14, 2, 7, **KIND).A

    def solve(A, b, free):
        return answer() if np.array_equal(A, fatal) else least_norm(A, b, free)

    with pytest.raises(ValueError, match=f"'solve' {message}.*samples=14, sparsity=2, at trial 7"):
        sweep(**GRID, solver=solve, out=tmp_path)
    assert Study.load(tmp_path).trials.ravel()[:3].tolist() == [12, 12, 7]
    mended = sweep(**GRID, solver=renamed(least_norm, "solve"), out=tmp_path)
    np.testing.assert_allclose(mended.error, sweep(**GRID, solver=least_norm).error)


def test_tol_and_signal_judge_l1_by_its_error():
    proved = sweep(**GRID)
    np.testing.assert_array_equal(sweep(**GRID, tol=1e-6).successes, proved.successes)
    ones = sweep(**GRID, signal=lambda rng, count: 1e6 * rng.uniform(1, 2, count), nonnegative=True)
    np.testing.assert_array_equal(ones.successes, sweep(**GRID, nonnegative=True).successes)
    assert ones.successes.sum() > proved.successes.sum()
    loose, strict = sweep(**GRID, noise=1e-3), sweep(**GRID, noise=1e-3, tol=1e-5)
    assert 0 < loose.successes.sum() <= proved.successes.sum() and not strict.successes.any()
    assert "10 × noise" in repr(loose) and "relative error ≤ 1e-05" in repr(strict)


def full(rng, rows, columns):
    return rng.normal(size=(rows, columns))


def stunted(rng, rows, columns):
    return full(rng, rows, columns) * (np.arange(rows) < 8)[:, None]


@pytest.mark.parametrize(
    ("role", "first", "second", "more"),
    [
        ("ensemble", full, stunted, {}),
        ("ensemble", full, stunted, {"nested": True}),
        ("signal", lambda rng, k: np.ones(k), lambda rng, k: np.ones(k) * (1 + (k > 2)), {}),
        ("solver", highs_l1, lambda A, b, f: (least_norm if len(b) > 9 else highs_l1)(A, b, f), {}),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_another_function_of_the_same_name_is_another_study(role, first, second, more, tmp_path):
    def run(function, trials):
        return sweep(**GRID | more | {role: renamed(function, "f"), "trials": trials}, out=tmp_path)

    run(first, 6)
    stored = (tmp_path / "study.json").read_bytes()
    with pytest.raises(ValueError, match=f"another study, since its {role}"):
        run(second, 6)
    assert (tmp_path / "study.json").read_bytes() == stored
    assert json.loads(stored)["format_version"] == (2 if role == "ensemble" else 3)
    whole = sweep(**GRID | more | {role: first})
    np.testing.assert_array_equal(run(first, 12).successes, whole.successes)


def test_a_released_study_is_known_by_its_counts(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "release/5b17bae/own-ensemble", tmp_path / "a")
    options, sizes = STUDIES["own-ensemble"] | {"out": tmp_path / "a"}, set()

    def other(rng, rows, columns):
        sizes.add(rows)
        return coin_flips(rng, rows, columns) * (np.arange(rows) < 12)[:, None]

    with pytest.raises(ValueError, match="gave other results at samples=30"):
        sweep(**options | {"ensemble": renamed(other, "coin_flips")})
    assert sizes <= set(options["samples"])
    sweep(**options)
    with pytest.raises(ValueError, match="drew other numbers"):
        sweep(**options | {"ensemble": renamed(other, "coin_flips")})


@pytest.mark.parametrize("nested", [False, True])
def test_a_function_is_called_only_at_the_sizes_asked_for(nested, tmp_path):
    def choosy(rng, rows, columns):
        assert rows in (9, 14)
        return full(rng, rows, columns)

    for trials in (3, 6):
        options = GRID | {"ensemble": choosy, "trials": trials, "nested": nested}
        assert sweep(**options, out=tmp_path).trials == trials


def test_a_stored_study_opens_without_its_functions(tmp_path):
    solver = renamed(least_norm, "os:abort")
    found = find_threshold(
        None, 2, **KIND, solver=solver, tol=0.7, within=2, out=tmp_path, label="A"
    )
    stored = Study.load(tmp_path)
    assert (stored.solver, stored.tol, stored.label) == ("os:abort", 0.7, "A")
    np.testing.assert_array_equal(stored.transition(), found.transition())
    record = json.loads((tmp_path / "study.json").read_text())
    record["witnesses"].pop()
    (tmp_path / "study.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="checksum"):
        Study.load(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": least_norm, "nested": True}, "nested=True cannot be combined with solver"),
        ({"solver": least_norm, "model": "frobenius"}, "cannot be combined with solver"),
        ({"solver": 3}, "solver=3 is not a function"),
        ({"signal": lambda rng, k: np.ones(k + 1)}, r"signal\(rng, 5\) returned shape \(6,\)"),
        ({"signal": lambda rng, k: np.random.rand(k)}, "signal gave two results for one seed"),
        ({"tol": 0}, "tol=0"),
        ({"ensemble": "hadamard", "columns": 100}, "the nearest is 128"),
        ({"ensemble": "expander", "nested": True}, "cannot be nested"),
        ({"ensemble": "dct", "n": 4, "columns": None}, "give columns"),
        ({"delta": 0.5}, "samples and delta cannot be combined"),
        ({"sparsity": None, "rho": [0.5, 2]}, "rho=.* is out of range"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(**GRID | options)
