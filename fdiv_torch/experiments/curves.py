"""Means over seeds, with Student's 95% intervals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit


class Curve(NamedTuple):
    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def rows(self, x_name: str, **labels: object) -> Iterator[dict[str, object]]:
        """The points, for a CSV file."""
        for x, mean, low, high in zip(*(part.tolist() for part in self), strict=True):
            yield {**labels, x_name: x, "mean": mean, "low": low, "high": high}


def mean_interval(samples: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean, low and high over the last axis. What too few samples cannot tell is NaN."""
    samples = np.asarray(samples, dtype=float)
    count, unknown = samples.shape[-1], np.full(samples.shape[:-1], np.nan)
    mean = samples.mean(-1) if count else unknown
    half = (
        stdtrit(count - 1, 0.975) * samples.std(-1, ddof=1) / count**0.5 if count > 1 else unknown
    )
    return mean, mean - half, mean + half


def mean_curve(series: Sequence[dict[float, float]], scores: bool = False) -> Curve:
    """Average series of x to y, at the x that all of them have.

    An interval of `scores` ends at 1, the optimum, and goes below 0 only as far as a run did.
    """
    x = sorted(set(series[0]).intersection(*series))
    values = np.array([[one[at] for one in series] for at in x]).reshape(len(x), len(series))
    mean, low, high = mean_interval(values)
    if scores:
        low, high = np.maximum(low, values.min(1, initial=0)), np.minimum(high, 1)
    return Curve(np.array(x), mean, low, high)
