"""Nested trials and their staircase. Most share the shape of n = 6 with all its sparsities."""

import functools

import jax
import numpy as np
import pytest

from jaxdfo import certify, draw_trial, find_threshold, sweep
from jaxdfo.kernels.l1.certify import staircase
from jaxdfo.kernels.l1.certify.verdict import Proof
from jaxdfo.recovery import last_resort
from jaxdfo.runtime import compiling, devices
from jaxdfo.studies.kinds import planning
from jaxdfo.studies.kinds.nested import Nested
from jaxdfo.studies.kinds.staircase import ways
from tests.proofs import is_only_solution
from tests.studies import forcing

SAMPLES, SPARSITY = range(1, 33), range(22)


def nested(samples=SAMPLES, sparsity=SPARSITY, trials=40, n=6, **options):
    return sweep(n, samples, sparsity, trials, nested=True, **options)


def small_integers(rng, rows, columns):
    return rng.choice([-2, -1, 0, 0, 0, 1, 1], (rows, columns))


def name(options):
    return "-".join(str(getattr(value, "__name__", value)) for value in options.values())


@pytest.fixture(scope="module")
def plain():
    return nested()


@pytest.fixture(params=["simplex", "exact shapes", "explicit", "implicit"])
def form(request, monkeypatch):
    if request.param == "exact shapes":
        forcing.by_exact_shapes(monkeypatch)
    if request.param in ("simplex", "exact shapes"):
        forcing.take_first(monkeypatch, ways.by_simplex)
    else:
        forcing.only_admm(monkeypatch, explicit=request.param == "explicit")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ensemble": "gaussian", "pattern": "arrowhead"},
        {"ensemble": "ball", "pattern": "banded"},
        {"ensemble": "sphere", "pattern": "diagonal"},
        {"basis": "canonical"},
        {"free_diagonal": True},
        {"n": None, "columns": 28, "ensemble": "gaussian"},
        {"n": None, "columns": 32, "ensemble": "dct", "nonnegative": True},
        {"nonnegative": True},
    ],
    ids=name,
)
def test_highs_agrees_on_both_sides_of_each_threshold(options, monkeypatch):
    if options.get("ensemble") != "sphere":
        forcing.take_first(monkeypatch, ways.by_simplex)
        forcing.by_exact_shapes(monkeypatch)
    options = {"n": 6, "seed": 2} | options
    study = nested(trials=3, **options)
    for (trial, h), least in np.ndenumerate(study.thresholds):
        for p in {max(min(least - 1, 32), 1), min(least, 32)}:
            drawn = draw_trial(samples=int(p), sparsity=h, trial=trial, nested=True, **options)
            assert is_only_solution(*drawn, study.nonnegative) == (p >= least)
    assert not study.undecided.any()
    assert study.stragglers.sum() <= 6 or study.ensemble == "dct"  # its symmetries make ties


@functools.cache
def certify_each_cell(**options):
    """The verdicts on 30 trials, with 1 to 12 of their rows and 0 to 8 of their nonzeros."""
    A, x = np.zeros((30, 12, 9, 12, 8)), np.zeros((30, 12, 9, 8))
    has_row = np.tri(12)[:, :, None]
    for t, h in np.ndindex(30, 9):
        drawn = draw_trial(samples=12, sparsity=h, trial=t, nested=True, **options)
        A[t, :, h], x[t, :, h] = has_row * drawn.A, drawn.x
    return certify(A, x, nonnegative=options["nonnegative"])


@pytest.mark.parametrize(
    ("ensemble", "nonnegative"),
    [("rademacher", False), (small_integers, False), (small_integers, True)],
    ids=["signs", "integers", "non-negative"],
)
def test_every_cell_agrees_with_certify_amid_ties_and_lost_rank(ensemble, nonnegative, form):
    options = {"n": None, "columns": 8, "ensemble": ensemble, "nonnegative": nonnegative}
    study = nested(range(1, 13), range(9), 30, **options)
    verdicts = certify_each_cell(**options)
    assert verdicts.decided.all() and not study.undecided.any()
    assert (verdicts.recovered == (study.thresholds[:, None] <= study.samples[:, None])).all()
    assert (study.successes == verdicts.recovered.sum(axis=0)).all()
    assert (study.thresholds[:, -1] > 8).any()  # a square matrix that is singular


def test_a_trial_keeps_its_rows_and_nonzeros():
    small, large = (
        draw_trial(6, p, h, 5, nested=True, pattern="banded") for p, h in ((9, 7), (20, 12))
    )
    kept = small.x != 0
    assert (large.A[:9] == small.A).all() and (small.x[kept] == large.x[kept]).all()
    assert (kept.sum(), np.count_nonzero(large.x)) == (7 + 7, 12 + 7)
    assert (draw_trial(6, 9, 7, 5, pattern="banded").A != small.A).any()


def test_thresholds_are_the_same_on_any_grid(plain, form):
    assert (nested().thresholds == plain.thresholds).all()
    samples, sparsity = np.array([25, 10, 32, 18, 21]), [*range(20, 3, -1)]
    coarse = nested(samples, sparsity)
    succeeds = plain.thresholds[:, None, sparsity] <= samples[:, None]
    assert (coarse.thresholds == np.where(succeeds, samples[:, None], np.inf).min(axis=1)).all()
    assert (coarse.successes == succeeds.sum(axis=0)).all()
    assert plain.stragglers.sum() + coarse.stragglers.sum() <= 4


@pytest.mark.parametrize("form", ["simplex", "explicit"], indirect=True)
def test_thresholds_do_not_depend_on_how_they_are_run(plain, form, monkeypatch):
    assert (nested(trials=7, precision="float64").thresholds == plain.thresholds[:7]).all()
    assert (nested(seed=1).thresholds != plain.thresholds).any()
    with jax.enable_x64(True):
        assert (nested().thresholds == plain.thresholds).all()
    monkeypatch.setattr(devices, "facts", lambda: devices.H100.scaled(5e-4))
    wide = nested()
    assert (wide.thresholds == plain.thresholds).all() and wide.stragglers.sum() <= 4


@pytest.mark.parametrize("form", ["simplex", "explicit"], indirect=True)
@pytest.mark.parametrize("trials", [1, 40])
def test_a_no_from_the_first_rows_is_not_believed(plain, trials, form, monkeypatch):
    monkeypatch.setattr(planning, "ample_rows", lambda experiment, sparsity: 20)
    assert (nested(trials=trials).thresholds == plain.thresholds[:trials]).all()


def test_the_host_settles_what_the_walk_gives_up_on(plain, monkeypatch):
    forcing.only_admm(monkeypatch)
    monkeypatch.setattr(staircase, "iteration_cap", lambda *sizes: 2)
    monkeypatch.setattr(compiling, "_held", {})
    monkeypatch.setenv("JAXDFO_CACHE", "off")
    hasty = nested(trials=8)
    assert (hasty.thresholds == plain.thresholds[:8]).all() and hasty.stragglers.sum() > 40


def test_a_cell_without_a_proof_is_undecided_and_fails(plain, monkeypatch):
    def open_bounds(kind, block, way, numbers):
        found = real(kind, block, way, numbers)
        return found._replace(high=np.minimum(found.high + 1, len(block.grid.samples)))

    real = Nested.bounds
    monkeypatch.setattr(Nested, "bounds", open_bounds)
    monkeypatch.setattr(last_resort, "settle", lambda *_: Proof(False, False, None, None))
    study = nested(trials=2)
    assert (study.thresholds == plain.thresholds[:2] + 1).all()
    assert (study.undecided == (plain.thresholds[:2, None] == study.samples[:, None]).sum(0)).all()


def test_rates_are_those_of_independent_trials():
    ours, theirs = nested(trials=2000), sweep(6, [14, 18, 22, 26], [3, 8], 2000)
    rate = ours.rate[np.ix_(theirs.samples - 1, theirs.sparsity)]
    pooled = (rate + theirs.rate) / 2
    assert (np.abs(rate - theirs.rate) <= 3.5 * np.sqrt(pooled * (1 - pooled) / 1000)).all()
    assert ((pooled > 0.1) & (pooled < 0.9)).sum() >= 3


def test_the_default_grid_has_every_sample_count():
    study = sweep(6, trials=40, nested=True)
    assert study.samples.tolist() == [*range(7, 29)] and study.sparsity.tolist() == [*range(1, 22)]
    assert np.isfinite([study.thresholds[0], study.transition().samples]).all()
    middle, ranked = study.transition().samples, np.sort(study.thresholds, axis=0)
    assert ((ranked[19] - 1 <= middle) & (middle <= ranked[20])).all()
    assert not hasattr(sweep(6, 3, 2, 1), "thresholds")


def test_a_search_adds_trials_until_the_interval_is_narrow(tmp_path):
    found = find_threshold(6, probability=0.9, within=0.4, nested=True, out=tmp_path)
    _, low, high = found.transition(0.9)
    assert found.trials > 240 and (high - low)[:-1].max() <= 0.8
    assert (found.thresholds == sweep(6, trials=found.trials, nested=True).thresholds).all()
    assert (
        find_threshold(6, None, 0.9, within=0.4, nested=True, out=tmp_path).trials == found.trials
    )
    assert find_threshold(6, within=0.01, max_trials=70, nested=True).trials == 70


def unit_columns(rng, rows, columns):
    matrix = rng.normal(size=(rows, columns))
    return matrix / np.linalg.norm(matrix, axis=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": 0.1}, "noise=0.1: .* judged by its error"),
        ({"model": "frobenius"}, "frobenius.* judged by its error"),
        ({"pattern": "block"}, "cannot be nested: its blocks"),
        ({"ensemble": unit_columns}, "cannot be nested: its matrix"),
        ({"ensemble": lambda rng, p, q: rng.random((q, p)).T}, "cannot be nested: its matrix"),
        ({"n": 400, "samples": [10**5]}, "GB"),
    ],
)
def test_what_cannot_be_nested_is_refused_with_the_reason(options, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        nested(**options, out=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_an_ensemble_that_stops_nesting_at_a_larger_size_is_refused():
    with pytest.raises(ValueError, match="cannot be nested"):
        nested(ensemble=lambda rng, p, q: rng.normal(size=(p, q)) * (1 + (p > 20)))
