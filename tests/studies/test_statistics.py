import numpy as np
import pytest
from scipy import stats

from jaxdfo.studies.statistics import fit_transition, quantile, wilson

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


def counts_of(thresholds, samples):
    return (thresholds[:, None] <= samples[:, None]).sum(axis=0)


@pytest.mark.parametrize("probability", [0.5, 0.95])
@pytest.mark.parametrize(("width", "step"), [(6, 1), (2, 1), (6, 5), (6, 10)])
def test_the_interval_of_a_quantile_covers_the_truth(probability, width, step):
    """Each of the 2,000 columns is a study of 200 trials, with a centre of its own."""
    rng, samples = np.random.default_rng(0), np.arange(60, 161, step)
    centres = rng.uniform(100, 110, 2000)
    counts = counts_of(rng.normal(centres, width, (200, 2000)), samples)
    middle, low, high = quantile(samples, counts, 200, probability, 0.95)
    truth = stats.norm.ppf(probability, centres, width)
    assert 0.93 < np.mean((low <= truth) & (truth <= high)) < 0.97
    assert abs(np.mean(middle - truth)) < 0.05 * width and ((low < middle) & (middle < high)).all()


def test_a_quantile_does_not_assume_a_normal_shape():
    samples, skewed = np.arange(80), stats.expon(scale=8)
    counts = counts_of(skewed.rvs((20_000, 1), np.random.default_rng(0)), samples)
    assert quantile(samples, counts, 20_000, 0.5, 0.95).samples == pytest.approx(
        skewed.median(), abs=0.15
    )


def test_a_quantile_claims_no_more_than_the_grid_shows():
    counts = np.array([[0, 0, 50, 50], [0, 0, 0, 20], [30, 40, 50, 50], [22, 50, 50, 50]]).T
    middle, low, high = quantile(np.array([10, 20, 30, 40]), counts, 50, 0.5, 0.95)
    np.testing.assert_allclose([middle[0], low[0], high[0]], [25, 20, 30], atol=0.01)
    assert np.isnan(middle[1:3]).all() and low[3] == -np.inf
