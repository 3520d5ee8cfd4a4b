"""Compile for an H100, which needs no GPU, and read the programs: `make test-cuda-compile`."""

import functools
import math
import os
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import topologies

import jaxdfo
from jaxdfo.kernels.greedy.algorithms import ALGORITHMS
from jaxdfo.kernels.l1.certify.walk.claims import Walked
from jaxdfo.runtime import batch, devices, lanes
from jaxdfo.runtime.precision import float64
from jaxdfo.studies.kinds.staircase import simplex

pytestmark = pytest.mark.skipif(
    "JAXDFO_TEST_CUDA" not in os.environ, reason="needs `make test-cuda-compile`"
)

# The most rows or columns at which each library routine takes a whole batch in one call.
BATCHED_UP_TO = {
    "potrf": math.inf,
    "cholesky": math.inf,
    "triangularSolve": math.inf,
    "gemm": math.inf,
    "matmul": math.inf,
    "geqrf": math.inf,
    "orgqr": 128,
    "syevd": 32,
    "gesvdj": 32,
}
ON_THE_DEVICE = ("__cub$", "xla.gpu.ext.cub", "TopK", "topk", "AllocateBuffer")


@pytest.fixture(scope="module")
def h100():
    card = (Path(__file__).parent / "h100.txtpb").read_text()
    [device] = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=card
    ).devices
    return jax.sharding.SingleDeviceSharding(device)


def compiled(h100, function, *arguments):
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype, sharding=h100), arguments
    )
    return jax.jit(function).lower(*shapes).compile()


def faults(text):
    found = set()
    for line in text.splitlines():
        if target := re.search(r'custom_call_target="([^"]*)"', line):
            found |= _faults_of_call(target[1], line)
        is_product = re.search(r" dot\(|custom_call_target=\"__cublas\S*(gemm|matmul)", line)
        if is_product and re.search(r"= \(?f32\[", line) and "highest" not in line.lower():
            found.add("a TF32 product")
    return found


def _faults_of_call(target, line):
    if "callback" in target or "hybrid" in target or "lapack" in target:
        return {f"a host callback: {target}"}
    if any(name in target for name in ON_THE_DEVICE):
        return set()
    shape = [int(k) for k in re.findall(r"\d+", re.search(r"= \(?\w+\[(.*?)\]", line)[1])]
    limit = max((most for name, most in BATCHED_UP_TO.items() if name in target), default=0)
    one_by_one = math.prod(shape[:-2]) > 1 and max(shape[-2:]) > limit
    return {f"a library call for each problem: {target}"} if one_by_one else set()


class _Reached(Exception):
    """Carries a call of the batch driver out of a public function."""


def first_chunk(call, monkeypatch):
    """What the function would ask of an H100."""

    def stop(solver, plan, *data):
        raise _Reached(solver, plan, data)

    monkeypatch.setattr(batch, "solve_chunk", stop)
    with devices.planned_as(devices.H100), pytest.raises(_Reached) as reached:
        call()
    return reached.value.args


def problems(count, rows=140):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, rows, 231)), rng.normal(size=(count, rows))


COMPLEX_GROUPS = {"columns": 128, "ensemble": "fourier", "group": 4}
CALLS = {
    "sweep": lambda: jaxdfo.sweep(20, 110, 32, 10**6),
    "noisy sweep": lambda: jaxdfo.sweep(10, 40, 10, 10**5, noise=0.01),
    "staircase": lambda: jaxdfo.sweep(20, trials=10**5, nested=True, ensemble="sphere"),
    "matrix-free staircase": lambda: jaxdfo.sweep(60, [300, 400], [40, 60], 10**4, nested=True),
    "non-negative DCT sweep": lambda: jaxdfo.sweep(
        None, 110, 50, 10**6, columns=256, ensemble="dct", nonnegative=True
    ),
    **{
        f"{name} sweep": functools.partial(jaxdfo.sweep, 20, 110, 32, 10**6, solver=name)
        for name in ALGORITHMS
    },
    "sweep of groups": lambda: jaxdfo.sweep(None, 110, 12, 10**6, **COMPLEX_GROUPS),
    "staircase of groups": lambda: jaxdfo.sweep(trials=10**5, nested=True, **COMPLEX_GROUPS),
    "recover": lambda: jaxdfo.recover(*problems(64), free=21),
    "recover with one A": lambda: jaxdfo.recover(problems(1)[0], problems(256)[1]),
    "lasso paths": lambda: jaxdfo.recover(*problems(64), lasso=np.geomspace(1, 0.1, 8)[:, None]),
    "recover with a function": lambda: jaxdfo.recover(
        lambda x: jnp.fft.fft(x)[:140],
        problems(64)[1] + 0j,
        columns=512,
        groups=np.arange(512) // 2,
    ),
    "recover with a sparse A": lambda: jaxdfo.recover(
        scipy.sparse.eye_array(140, 10_000), problems(64)[1]
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_stays_on_the_device_and_within_its_memory(name, h100, monkeypatch):
    solver, plan, data = first_chunk(CALLS[name], monkeypatch)
    if name != "sweep":
        # Each narrower width repeats the same step in fewer lanes, so one call compiles them all.
        monkeypatch.setattr(lanes, "_narrower_widths", lambda width: [width // 2])
    with float64():
        program = compiled(h100, lambda *given: lanes.solve_chunk(solver, plan, *given), *data)
    memory = program.memory_analysis()
    assert plan.lanes >= 64 and faults(program.as_text()) == set()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < devices.H100.memory / 2


def test_the_steps_around_the_simplex_walk_stay_on_the_device(h100, monkeypatch):
    def stop(*arguments):
        raise _Reached(*arguments)

    draw = simplex.draw
    monkeypatch.setattr(simplex, "draw", stop)
    with devices.planned_as(devices.H100), pytest.raises(_Reached) as reached:
        jaxdfo.sweep(20, trials=10**5, nested=True)
    recipe, layout, axes, *listed = reached.value.args

    def drawing(*given):
        return draw(recipe, layout, *given)

    def checking(*given):
        return simplex.check(layout, False, *given)

    with float64():
        drawn = jax.eval_shape(drawing, axes, *listed)
        claims = drawn[1].counts
        vectors = jax.ShapeDtypeStruct((*claims.shape, 231), np.float64)
        programs = (
            compiled(h100, drawing, axes, *listed),
            compiled(h100, checking, axes, drawn, Walked(claims, vectors, claims, vectors)),
        )
    assert layout.side_by_side and layout.trials >= 1024
    for program in programs:
        memory = program.memory_analysis()
        held = memory.temp_size_in_bytes + memory.argument_size_in_bytes
        assert faults(program.as_text()) == set()
        assert held + memory.output_size_in_bytes < devices.H100.memory / 4


def test_a_batch_of_minimisations_stays_on_the_device(h100):
    def chain(x):
        return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    runs = jax.vmap(lambda x0: jaxdfo.minimize(chain, x0, max_evals=300).x)
    with devices.planned_as(devices.H100):
        assert faults(compiled(h100, runs, np.zeros((256, 10), np.float32)).as_text()) == set()


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a: jax.lax.linalg.qr(a, pivoting=True), "a host callback"),
        (lambda a: a @ a, "a TF32 product"),
        (lambda a: jnp.linalg.qr(a), "a library call for each problem"),
        (lambda a: jnp.linalg.svd(a), "a library call for each problem"),
    ],
)
def test_each_fault_is_found(function, fault, h100):
    text = compiled(h100, function, np.zeros((8, 160, 160), np.float32)).as_text()
    assert any(found.startswith(fault) for found in faults(text))
