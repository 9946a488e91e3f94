"""`confidence_interval`, against independent solutions."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from fdiv_torch import AlphaDivergence, JensenShannon, confidence_interval


def owen(x, level):
    """The means whose profile likelihood ratio is at the χ² quantile, by two root searches."""

    def excess(mean):
        d = x - mean
        ends = (-1 + 1 / len(x)) / d.max(), (-1 + 1 / len(x)) / d.min()
        multiplier = optimize.brentq(lambda t: (d / (1 + t * d)).sum(), *ends)
        return 2 * np.log1p(multiplier * d).sum() - stats.chi2.ppf(level, 1)

    return [
        optimize.brentq(excess, x.mean(), 0.99 * end + 0.01 * x.mean())
        for end in (x.min(), x.max())
    ]


@pytest.mark.parametrize("level", [0.8, 0.99])
@pytest.mark.parametrize("draw", ["normal", "lognormal", "poisson"])
def test_alpha_0_is_owens_empirical_likelihood(draw, level):
    x = getattr(np.random.default_rng(0), draw)(size=60).astype(float)
    assert list(map(float, confidence_interval(x, level=level))) == pytest.approx(
        owen(x, level), abs=1e-7
    )


def test_alpha_2_is_the_normal_interval_along_the_last_axis():
    x = 1e6 + torch.randn(2, 3, 500, dtype=torch.float64)
    low, high = confidence_interval(x, AlphaDivergence(2))
    half = stats.norm.ppf(0.975) * x.std(-1, correction=0) / 500**0.5
    torch.testing.assert_close(
        (x.mean(-1) - low, high - x.mean(-1)), (half, half), atol=1e-8, rtol=0
    )


@pytest.mark.parametrize("div", [AlphaDivergence(-1), AlphaDivergence(1), JensenShannon()], ids=str)
def test_any_divergence_covers(div):
    low, high = confidence_interval(torch.randn(1000, 200), div)
    assert ((low < 0) & (high > 0)).float().mean() == pytest.approx(0.95, abs=0.025)


def test_equal_scores_give_a_point():
    assert list(map(float, confidence_interval([3, 3, 3]))) == [3, 3]


@pytest.mark.parametrize(
    ("scores", "level", "cause"),
    [([1], 0.9, "two"), ([1, np.nan], 0.9, "scores"), ([1, 2], 95, "level")],
)
def test_bad_input(scores, level, cause):
    with pytest.raises(ValueError, match=cause):
        confidence_interval(scores, level=level)
