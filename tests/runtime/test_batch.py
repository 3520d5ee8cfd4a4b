from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdfo.runtime import batch, machine
from jaxdfo.runtime.precision import float64


class Walk(NamedTuple):
    value: object
    steps: object
    done: object


@dataclass(frozen=True)
class Collatz:
    """Problems whose lengths differ wildly, with answers that plain Python can give."""

    def prepare(self, offset):
        return 2 * offset

    def init(self, offset, start):
        return Walk(start, 0 * start, start == 1)

    def advance(self, offset, walk):
        value = jnp.where(walk.value % 2, 3 * walk.value + 1, walk.value // 2)
        return Walk(value, walk.steps + 1, value <= 1)

    def finish(self, offset, walk):
        return walk.steps + offset


def steps(value):
    return 0 if value == 1 else 1 + steps(3 * value + 1 if value % 2 else value // 2)


@pytest.mark.parametrize("lanes", [1, 3, 16])
def test_lanes_give_each_problem_its_own_answer(lanes):
    for count in (0, 1, 5, 64):
        starts = np.arange(1, count + 1)
        with float64():
            found = batch.solve_padded(
                Collatz(), batch.Plan(lanes, 64), None, 1000 * starts, starts
            )
        assert found.tolist() == [steps(start) + 2000 * start for start in starts]


def test_batch_axes_broadcast_and_another_size_compiles_nothing(compilations):
    def solve(count):
        offsets = batch.Batched("offset", np.array([[0], [1000]]), 0)
        starts = batch.Batched("start", np.arange(1, count + 1), 0)
        with float64():
            return batch.solve_batch(Collatz(), offsets, starts, working_bytes=8, traced=False)

    solve(3)
    compilations.clear()
    expected = [[steps(start) + offset for start in range(1, 701)] for offset in (0, 2000)]
    assert solve(700).tolist() == expected
    assert compilations == []


def test_a_gpu_gets_as_many_lanes_as_its_memory_holds(monkeypatch):
    monkeypatch.setattr(machine, "on_cpu", lambda: False)
    monkeypatch.setattr(machine, "device_memory", lambda device: 8 * 10**9)
    small, large = batch.plan(10**3, 10**5), batch.plan(10**5, 10**8)
    assert small.lanes > large.lanes > 1
    assert 2 * 10**9 < large.lanes * 10**8 + large.chunk * 10**5 <= 4 * 10**9


def test_only_a_few_tasks_are_taken_ahead():
    tasks = iter(range(10**6))
    results = machine.on_devices(lambda task: -task, tasks, 2)
    assert [next(results) for _ in range(3)] == [0, -1, -2]
    results.close()
    assert next(tasks) < 20


def test_a_batch_inside_a_worker_starts_no_more_threads():
    assert set(machine.on_devices(lambda _: machine.worker_count(), range(4), 2)) == {1}
