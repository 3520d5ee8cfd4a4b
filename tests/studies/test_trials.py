import jax
import numpy as np
import pytest
from scipy import fft, linalg, stats

from jaxdfo import canonical_matrix, draw_trial, psi_matrix
from jaxdfo.runtime.precision import float64
from jaxdfo.studies.design import generator
from jaxdfo.studies.design.ensembles import ENSEMBLES, PATTERNS


def points_of(trial, n):
    return trial.A[:, -n - 1 : -1] / 3**0.5


def support(n, sparsity, pattern, trial=0):
    _, x, free = draw_trial(n, 3, sparsity, trial, pattern=pattern)
    return {(int(i), int(j)) for i, j in np.transpose(np.triu_indices(n))[x[:-free] != 0]}


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_test_vectors(key, counter, expected):
    words = (tuple(np.array(pair, np.uint32)[:, None]) for pair in (key, counter))
    assert tuple(np.ravel(generator.threefry(*words))) == expected


# Stored studies rest on these. If one has to change, so must `generator.GENERATOR`.
GOLDEN = {
    "psi": (0.06253076437922189, 6.040740100995134, -19.96175765991211),
    "ball": (0.03479304665844033, 7.202804885118541, -19.96175765991211),
    "sphere": (0.04694064588848095, 8.221244495499207, -19.96175765991211),
    "gaussian": (-1.2912611961364746, 9.902970314025879, -19.96175765991211),
    "rademacher": (1.0, -6.0, -19.96175765991211),
}


@pytest.mark.parametrize("ensemble", GOLDEN)
def test_a_trial_never_changes(ensemble):
    A, x, _ = draw_trial(3, 5, 2, 7, ensemble=ensemble, seed=2**40 + 1)
    assert (A[4, 1], A.sum(), x @ np.arange(10)) == pytest.approx(GOLDEN[ensemble], rel=1e-14)


@pytest.mark.parametrize("name", ENSEMBLES)
def test_the_device_draws_what_the_host_draws_whatever_the_padding(name):
    key, entries = np.array([5, 6], np.uint32), ENSEMBLES[name].entries
    with float64():
        padded = np.asarray(jax.jit(entries, static_argnums=(1, 2))(key, 320, 512, 300))
    np.testing.assert_allclose(padded[:300], entries(key, 300, 512, 300), rtol=1e-15, atol=1e-15)


def test_each_ensemble_has_its_distribution():
    n = 4
    trial = {name: draw_trial(n, 4000, 1, 0, ensemble=name) for name in GOLDEN}
    radii = {name: np.linalg.norm(points_of(trial[name], n), axis=1) for name in ("ball", "sphere")}
    assert stats.kstest(points_of(trial["psi"], n).ravel(), "uniform", (-1, 2)).pvalue > 0.01
    assert stats.kstest((radii["ball"] / ((n + 2) / 3) ** 0.5) ** n, "uniform").pvalue > 0.01
    assert stats.kstest(trial["gaussian"].A.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(radii["sphere"], (n / 3) ** 0.5)
    assert set(trial["rademacher"].A.flat) == {-1, 1} and abs(trial["rademacher"].A.mean()) < 0.02


def test_random_supports_are_uniform():
    counts = sum(draw_trial(4, 1, 3, trial).x[:10] != 0 for trial in range(500))
    assert counts.sum() == 1500 and stats.chisquare(counts).pvalue > 0.01


def test_patterns_have_their_shapes():
    diagonal = {(i, i) for i in range(6)}
    assert support(6, 11, "banded") == diagonal | {(i, i + 1) for i in range(5)}
    assert support(6, 11, "arrowhead") == diagonal | {(i, 5) for i in range(5)}
    assert support(6, 9, "block") == diagonal | {(0, 1), (2, 3), (4, 5)}
    assert diagonal < support(6, 9, "diagonal") != support(6, 9, "diagonal", trial=1)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_every_pattern_has_every_sparsity(pattern):
    assert [len(support(5, h, pattern)) for h in range(16)] == list(range(16))


def test_ways_of_solving_share_the_function_and_the_points():
    psi = draw_trial(4, 9, 6, 0, pattern="diagonal")
    canonical = draw_trial(4, 9, 6, 0, pattern="diagonal", basis="canonical")
    freed = draw_trial(4, 9, 6, 0, pattern="diagonal", free_diagonal=True)
    np.testing.assert_allclose(psi.A, psi_matrix(points_of(psi, 4)), atol=1e-14)
    np.testing.assert_allclose(canonical.A, canonical_matrix(points_of(psi, 4)), atol=1e-14)
    for other in (canonical, freed):
        np.testing.assert_allclose(other.A @ other.x, psi.A @ psi.x)
    assert freed.free == 9 and np.count_nonzero(freed.x[:-9]) == 2


def test_noise_has_the_stated_deviation():
    trial = draw_trial(3, 5000, 2, 0, noise=0.01)
    assert np.std(trial.b - trial.A @ trial.x) == pytest.approx(0.01, rel=0.03)


def plain(ensemble, samples=20, trial=7, **options):
    return draw_trial(
        None, samples, 2, trial, columns=32, ensemble=ensemble, seed=2**40 + 1, **options
    )


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("dct", -14.575199720634485),
        ("hadamard", -6.254737297027583),
        ("expander", 4347.109987416074),
    ],
)
def test_a_structured_matrix_never_changes(name, mark):
    assert plain(name).A.ravel() @ np.sqrt(np.arange(640)) == pytest.approx(mark, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "whole"),
    [
        ("dct", 32**0.5 * fft.dct(np.eye(32), axis=0, norm="ortho")),
        ("hadamard", linalg.hadamard(32)),
    ],
)
def test_a_partial_transform_has_distinct_rows_chosen_evenly(name, whole):
    picks = np.array([plain(name, trial=trial).A @ whole.T / 32 for trial in range(100)])
    np.testing.assert_allclose(picks, picks.round(), atol=1e-13)
    assert (picks.round().sum(axis=2) == 1).all() and picks.round().sum(axis=1).max() == 1
    assert stats.chisquare(picks[:, 0].round().sum(axis=0)).pvalue > 0.01
    np.testing.assert_array_equal(plain(name, 32, nested=True).A[:9], plain(name, 9, nested=True).A)
    with pytest.raises(ValueError, match="only 32 rows"):
        plain(name, 33)


@pytest.mark.parametrize(("samples", "ones"), [(1, 1), (7, 3), (40, 8)])
def test_an_expander_has_a_few_ones_in_each_column(samples, ones):
    A = plain("expander", samples).A
    assert set(A.flat) <= {0, 1} and (A.sum(axis=0) == ones).all()


def test_signs_and_signals_change_only_the_planted_values():
    options = {"pattern": "diagonal", "free_diagonal": True}
    signed, positive = (draw_trial(4, 9, 9, 0, nonnegative=n, **options) for n in (False, True))
    assert (signed.x[:6] < 0).any() and (signed.x[6:10] < 0).any()
    np.testing.assert_array_equal(positive.x, np.append(abs(signed.x[:6]), signed.x[6:]))
    own, usual = plain("gaussian", signal=lambda rng, count: [3] * count), plain("gaussian")
    assert np.array_equal(own.A, usual.A) and np.array_equal(own.x, 3 * (usual.x != 0))
    with pytest.raises(ValueError, match="returned -1, but nonnegative"):
        plain("gaussian", signal=lambda rng, count: [-1] * count, nonnegative=True)


def test_the_rng_of_an_ensemble_serves_scipys_samplers():
    def hypercube(rng, rows, columns):
        return stats.qmc.LatinHypercube(columns, rng=rng).random(rows)

    A = plain(hypercube).A
    assert (np.sort(A, axis=0) * 20 // 1 == np.arange(20)[:, None]).all()
    assert np.array_equal(A, plain(hypercube).A) and (A != plain(hypercube, trial=8).A).all()
