import json
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdfo
from jaxdfo import Optimizer
from jaxdfo.optimize import checkpoint
from tests.optimize.functions import Recorded, bowl, valley

STORED = Path(__file__).parent / "stored"
ROOT = Path(__file__).parents[2]
minimize = partial(jaxdfo.minimize, method="frobenius")

# In its third round of four points, the first is still running when the other three are saved.
KILLED_IN_A_ROUND = """
import os, signal, sys, time
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from jaxdfo import minimize
from tests.optimize.functions import valley

path, slow = sys.argv[1], np.array(sys.argv[2:], float)

def fun(x):
    while (x == slow).all():
        with np.load(path) as saved:
            if len(saved["values"]) == 8 and saved["pending_finished"].sum() == 3:
                os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.01)
    return valley(x)

pool = ThreadPoolExecutor(4)
minimize(fun, [-1.2, 1], method="frobenius", batch_size=4, executor=pool, checkpoint=path)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def test_a_run_killed_in_a_parallel_round_ends_where_an_unbroken_one_does(path):
    unbroken = minimize(valley, [-1.2, 1], batch_size=4).history.points
    command = [sys.executable, "-c", KILLED_IN_A_ROUND, path, *map(str, unbroken[8])]
    assert subprocess.run(command, cwd=ROOT).returncode == -signal.SIGKILL
    assert Optimizer.load(path).result().nfev == 11
    fun = Recorded(valley)
    resumed = minimize(fun, [-1.2, 1], batch_size=4, checkpoint=path)
    np.testing.assert_array_equal(resumed.history.points, unbroken)
    np.testing.assert_array_equal(fun.points[1:], [unbroken[8], *unbroken[12:]])


@pytest.mark.parametrize("first", [{}, {"target": 13}, {"target": 1e-3}])
def test_a_finished_run_costs_one_call_to_repeat_and_goes_on_under_tighter_limits(path, first):
    before, fun = minimize(valley, [-1.2, 1], checkpoint=path, **first), Recorded(valley)
    assert minimize(fun, [-1.2, 1], checkpoint=path, **first)[1:6] == before[1:6]
    assert len(fun.points) == 1
    tight = {"gtol": 1e-9, "min_radius": 1e-9}
    after = minimize(fun, [-1.2, 1], checkpoint=path, **tight)
    assert len(fun.points) - 2 == after.nfev - before.nfev > 0
    assert after[1:6] == minimize(valley, [-1.2, 1], **tight)[1:6]


def test_a_run_that_failed_at_x0_starts_afresh(path):
    assert not minimize(lambda x: np.nan, [0, 0], checkpoint=path).success
    assert minimize(bowl, [0, 0], checkpoint=path).success


@pytest.mark.parametrize("method", ["auto", "l1"])
def test_the_first_format_opens_and_resumes(method, path):
    shutil.copy(STORED / f"format-1-{method}.npz", path)
    optimizer = Optimizer.load(path)
    before = optimizer.result()
    assert (before.nfev, optimizer.pending.shape) == (10, (2, 2))
    assert before.history.values.tolist() == [valley(x) for x in before.history.points]
    fun = Recorded(valley)
    after = minimize(fun, [-1.2, 1], method=method, bounds=[(-2, 2), (None, 3)], checkpoint=path)
    assert after.success
    np.testing.assert_allclose(after.x, 1, atol=1e-3)
    np.testing.assert_array_equal(fun.points[1:3], optimizer.pending)
    every_point = np.vstack([before.history.points, fun.points[1:]])
    assert sorted(after.history.points.tolist()) == sorted(every_point.tolist())


@pytest.mark.parametrize("calls", [2, 15])
@pytest.mark.parametrize("method", ["auto", "frobenius"])
def test_another_release_rebuilds_its_state_from_the_evaluations(method, calls, path, monkeypatch):
    fun = Recorded(valley, fail_after=calls)
    with pytest.raises(RuntimeError):
        minimize(fun, [-1.2, 1], method=method, checkpoint=path)
    monkeypatch.setattr(checkpoint, "VERSION", "99.0")
    assert checkpoint.read(path).state == {}
    fun.fail_after = None
    result = minimize(fun, [-1.2, 1], method=method, checkpoint=path)
    assert result.success
    assert result.fun < 1e-8
    assert result.nfev == len(fun.points) - 1 == len(np.unique(fun.points, axis=0))


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        ({"x0": [0, 0, 0]}, "2 variables"),
        ({"x0": [0, 1]}, "x0"),
        ({"x0": {"a": 0, "b": 0}}, "structure"),
        ({"x0": jnp.zeros(2)}, "dtype"),
        ({"bounds": [(-9, None)] * 2}, "bounds"),
        ({"method": "l1"}, "method"),
        ({"radius": 2}, "radius"),
        ({"args": (np.array([1.0, 2.5]),)}, "args"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_left_alone(path, changed, reason):
    options = {"x0": [0, 0], "args": (np.array([1.0, 2.0]),), "checkpoint": path}
    minimize(lambda x, shift: bowl(x - shift), **options)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: .*{reason}"):
        minimize(pytest.fail, **options | changed)
    assert path.read_bytes() == content


def test_a_counter_or_a_random_key_in_args_does_not_prevent_resuming(path):
    def fun(x, key, counts):
        counts["calls"] += 1
        return bowl(x)

    args = jax.random.key(0), {"calls": 0}
    minimize(fun, [0, 0], args, checkpoint=path, max_evals=3)
    assert minimize(fun, [0, 0], args, checkpoint=path).nfev == args[1]["calls"] - 1


def test_damage_anywhere_is_refused_or_harmless(path):
    good = minimize(valley, [0, 0], checkpoint=path, max_evals=9).history
    content, refused = path.read_bytes(), 0
    flipped = [
        content[:i] + bytes([content[i] ^ 4]) + content[i + 1 :] for i in range(0, len(content), 97)
    ]
    for damaged in [b"", b"x,y\n1,2\n", content[:-30], content[:500], *flipped]:
        path.write_bytes(damaged)
        try:
            stored = checkpoint.read(path)
        except ValueError as error:
            refused += f"{path} is damaged" in str(error)
        else:
            assert len(damaged) == len(content)
            np.testing.assert_array_equal(stored.outputs[:, 0], good.values)
    assert refused > len(flipped) / 2
    path.write_bytes(content[:-30])
    with pytest.raises(ValueError, match="damaged"):
        minimize(pytest.fail, [0, 0], checkpoint=path)
    assert path.read_bytes() == content[:-30]


def test_a_later_format_asks_for_an_upgrade(path):
    header = json.dumps({"kind": "jaxdfo checkpoint", "format": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        Optimizer.load(path)


def test_two_runs_cannot_share_a_checkpoint(path):
    with pytest.raises(ValueError, match="in use"):
        minimize(lambda x: minimize(bowl, [0, 0], checkpoint=path).fun, [0, 0], checkpoint=path)


def test_a_loaded_optimizer_is_the_one_that_was_saved(path):
    x0 = {"a": 0.0, "b": ([0.0], None)}
    saved = Optimizer(x0, method="frobenius", max_evals=9, checkpoint=path)
    points = saved.ask()
    saved.tell(points, bowl([points["a"], points["b"][0][:, 0]]))
    saved.ask(2)
    loaded = Optimizer.load(path, max_evals=10)
    np.testing.assert_equal(loaded.pending, saved.pending)
    np.testing.assert_equal(loaded.ask(2), saved.ask(2))
    assert (saved.done, loaded.done) == (True, False)


class Pair(NamedTuple):
    first: float
    second: float


def test_a_class_of_the_users_is_supplied_on_loading(path):
    minimize(bowl, Pair(0, 0), checkpoint=path)
    with pytest.raises(ValueError, match="like=x0"):
        Optimizer.load(path)
    assert Optimizer.load(path, like=Pair(0, 0)).result().x.second == pytest.approx(-2)


def test_a_stated_pattern_is_stored_with_the_run(path):
    options = {"method": "auto", "sparsity": np.eye(2)}
    minimize(valley, [0, 0], max_evals=6, checkpoint=path, **options)
    resumed = minimize(valley, [0, 0], max_evals=12, checkpoint=path, **options)
    np.testing.assert_equal(
        resumed.history, minimize(valley, [0, 0], max_evals=12, **options).history
    )
