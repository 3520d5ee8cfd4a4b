import numpy as np
import pytest
from scipy import stats

from bench import sample_law as study
from jaxdfo import gaussian_transition, samples_needed, sweep
from jaxdfo.recovery.sample_law import PSI_LAW, gaussian_moments


@pytest.mark.parametrize(
    ("rows", "share"), [(0.1, 0.1894), (0.3, 0.2908), (0.5, 0.3857), (0.7, 0.4988), (0.9, 0.6782)]
)
def test_the_gaussian_centre_is_the_donoho_tanner_curve(rows, share):
    centre, _ = gaussian_moments(10**6, 0, share * rows * 10**6)
    assert centre == pytest.approx(rows * 10**6, rel=3e-4)


def test_the_constants_are_the_fit_to_the_shipped_counts():
    assert study.fit() == pytest.approx(PSI_LAW, abs=0.002)


@pytest.mark.parametrize("sparsity", [1, 6, 13])
def test_the_promised_rate_is_met_on_cells_outside_the_study(sparsity):
    samples = samples_needed(7, sparsity, 0.95)
    assert 0.92 < sweep(7, samples, sparsity, 2000, seed=5).rate.item() < 0.995


@pytest.mark.parametrize("probability", [1e-6, 0.5, 0.95, 0.999999])
def test_it_grows_from_the_linear_part_to_full_interpolation(probability):
    needed = [samples_needed(10, h, probability) for h in range(56)]
    assert (needed[0], needed[-1]) == (11, 66)
    assert needed == sorted(needed)


@pytest.mark.parametrize("arguments", [(0, 1), (3, -1), (3, 7), (3, 1, 1.0), (3, 1, 0)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match=r"n=0|sparsity=|probability="):
        samples_needed(*arguments)


@pytest.mark.parametrize(("nonnegative", "sides"), [(False, 2), (True, 1)])
def test_the_gaussian_transition_is_the_least_of_its_formula(nonnegative, sides):
    t, shares = np.linspace(0, 6, 60001)[:, None], np.array([0, 0.01, 0.3, 0.9, 1])
    tail = (1 + t**2) * stats.norm.sf(t) - t * stats.norm.pdf(t)
    least = (shares * (1 + t**2) + sides * (1 - shares) * tail).min(axis=0)
    found = gaussian_transition(200, 200 * shares, free=7, nonnegative=nonnegative)
    np.testing.assert_allclose(found, 7 + 200 * least, rtol=1e-7)
    with pytest.raises(ValueError, match="sparsity=201 is too large"):
        gaussian_transition(200, 201)
