import numpy as np
import pytest
from scipy import stats

from jaxdfo.studies.statistics import fit_transition, wilson

SAMPLES = np.arange(40, 221, 10)


@pytest.mark.parametrize("successes", [0, 1, 17, 40])
def test_wilson_matches_scipy(successes):
    expected = stats.binomtest(successes, 40).proportion_ci(0.9, method="wilson")
    np.testing.assert_allclose(wilson(successes, 40, 0.9), expected)


@pytest.mark.parametrize("probability", [0.5, 0.95])
def test_the_interval_covers_the_truth_about_as_often_as_it_says(probability):
    rng, law, trials = np.random.default_rng(0), stats.norm(103, 9), np.full(len(SAMPLES), 60)
    counts = rng.binomial(60, law.cdf(SAMPLES), (100, len(SAMPLES)))
    middle, low, high = np.array(
        [fit_transition(SAMPLES, c, trials, probability, 0.8) for c in counts]
    ).T
    truth = law.ppf(probability)
    assert 0.68 < np.mean((low < truth) & (truth < high)) < 0.92
    assert middle.mean() == pytest.approx(truth, abs=0.5)


def test_a_jump_between_two_cells_is_placed_between_them():
    trials = np.full(len(SAMPLES), 50)
    middle, low, high = fit_transition(SAMPLES, trials * (SAMPLES > 100), trials, 0.5, 0.95)
    assert (low, middle, high) == pytest.approx((100, 105, 110), abs=0.2)


@pytest.mark.parametrize("successes", [[0, 0, 0], [20, 20, 20], [0, 1, 4]])
def test_a_transition_outside_the_grid_is_not_guessed(successes):
    found = fit_transition(SAMPLES[:3], np.array(successes), np.full(3, 20), 0.5, 0.95)
    assert np.isnan(found).all()
