"""A test of the models behind a doubly robust estimate.

The estimate's bias is the mean of a product: the error of the propensity times the error of the
reward model. Within one row, noise hides both. Between two rows that are near each other the noise
is independent and the errors are the same, so the product across such pairs estimates the bias.
"""

from itertools import combinations
from statistics import NormalDist
from typing import Any

import numpy as np

_NEIGHBOURS = 3, 12  # In a cell. With the more, a bias of one standard error has a z-score of 3.
_FALSE_ALARMS = 0.01  # Of the single columns, and of the pairs, by Bonferroni.
_MOST_COLUMNS = 200  # That are tried alone. A tenth as many are tried in pairs.


def confounded_columns(
    columns: list[np.ndarray], unit: np.ndarray, chance: np.ndarray, outcome: np.ndarray
) -> list[int]:
    """The one or two of the (N,) `columns` along which most confounding is left, or none.

    Args:
        unit: (N,) ids. Two rows of one unit do not count as neighbours.
        chance, outcome: (k, N) the residuals of the action and of the reward, in k forms. Each
            has mean 0 in every state if its model is right.
    """
    rng, ranks = np.random.default_rng(0), {}
    shuffled = rng.permutation(len(unit))  # So that the order of the rows breaks no ties.
    for at in range(0, len(columns), -(-len(columns) // _MOST_COLUMNS)):
        ranks[at] = np.empty(len(unit))
        order = shuffled[columns[at][shuffled].argsort(kind="stable")]
        ranks[at][order] = np.arange(len(unit)) / len(unit)
    tied = unit.max() + 1 < len(unit)

    def agreement(some: tuple[int, ...], neighbours: int) -> float:
        side = max(round((len(unit) / neighbours) ** (1 / len(some))), 1)
        bands = [(ranks[at] * side).astype(int) for at in some]
        cell = np.ravel_multi_index(bands, [side] * len(some))
        member = np.unique(cell * len(unit) + unit, return_inverse=True)[1] if tied else unit

        def product(own: np.ndarray, other: np.ndarray) -> np.ndarray:
            found = own * (_sums(cell, other) - (_sums(member, other) if tied else other))
            return np.bincount(unit, found) if tied else found

        forms = zip(chance, outcome, strict=True)
        return max(_z_score(product(u, v), product(v, u)) for u, v in forms)

    def alarming(found: dict[Any, float]) -> list[int]:
        if not found:
            return []
        worst, tries = max(found, key=found.__getitem__), len(found) * len(chance)
        return [*worst] if 2 * NormalDist().cdf(-found[worst]) * tries < _FALSE_ALARMS else []

    alone = {(at,): max(agreement((at,), size) for size in _NEIGHBOURS) for at in ranks}
    suspects = sorted(ranks, key=lambda at: -alone[at,])[: _MOST_COLUMNS // 10]
    pairs = combinations(sorted(suspects), 2)
    return alarming(alone) or alarming({x: agreement(x, _NEIGHBOURS[-1]) for x in pairs})


def _sums(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(N,) the sum over each row's group."""
    return np.bincount(group, values).take(group)


def _z_score(first: np.ndarray, second: np.ndarray) -> float:
    """From what each unit's chance and outcome give with its neighbours.

    Each pair is in both. The second has the more variance if a few weights are very large.
    """
    variance = max((first + second) @ (first + second) / 2, second @ second)
    return float(abs(second.sum()) / variance**0.5) if variance else 0.0
