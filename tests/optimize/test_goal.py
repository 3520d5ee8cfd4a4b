"""Another goal runs on the same drivers, log and checkpoint."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo import Optimizer, minimize
from jaxdfo.kernels.optimizer.goal import Goal
from jaxdfo.optimize import checkpoint
from jaxdfo.optimize.compiled_loop import run_compiled
from jaxdfo.optimize.host_loop import Watchers, run_on_host
from jaxdfo.optimize.problem import Limits, Problem
from jaxdfo.optimize.run import Run
from jaxdfo.runtime.objective import Objective
from tests.optimize.functions import bowl


@dataclasses.dataclass(frozen=True)
class Total(Goal):
    outputs = 2

    def merit(self, outputs):
        return outputs.sum(axis=-1)


def terms(x):
    return [(x[0] - 1) ** 2, 3 * (x[1] + 2) ** 2]


def posed(max_evals=None):
    problem = Problem.of([0, 0], "frobenius", None, None, 0, None, Limits(max_evals))
    return dataclasses.replace(problem, goal=Total()), Objective(terms, problem.layout, outputs=2)


def test_several_outputs_are_stored_and_resume_to_the_path_of_their_merit(tmp_path):
    path = tmp_path / "run"
    assert run_on_host(*posed(7), Watchers(path), False).nfev == 7
    stored = checkpoint.read(path)
    assert stored.outputs.tolist() == [terms(point) for point in stored.points]
    resumed = run_on_host(*posed(), Watchers(path), False)
    np.testing.assert_equal(resumed.history, minimize(bowl, [0, 0], method="frobenius").history)


def test_several_outputs_work_in_the_compiled_loop():
    problem, objective = posed()
    result = run_compiled(problem, objective.function, history=False)
    np.testing.assert_allclose(result.x, [1, -2], atol=1e-4)


def test_too_few_outputs_are_refused():
    with pytest.raises(ValueError, match="must return 2 numbers"):
        Objective(jnp.sum, posed()[0].layout, outputs=2).function.run(np.zeros(2))


def test_between_rounds_done_only_reads(monkeypatch):
    optimizer = Optimizer([0, 0], method="frobenius")
    points = optimizer.ask()
    optimizer.tell(points, bowl(points.T))
    monkeypatch.setattr(Run, "_awaited", pytest.fail)
    assert not optimizer.done and len(optimizer.ask()) == 1
