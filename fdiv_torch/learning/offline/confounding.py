"""A test of the models behind a doubly robust estimate.

The estimate's bias is the mean of a product: the error of the propensity times the error of the
reward model. Within one row, noise hides both. Between two rows that are near each other the noise
is independent and the errors are the same, so the product across such pairs estimates the bias.
"""

from itertools import combinations
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.sparse import csr_array

_NEIGHBOURS = 3, 12  # In a cell. With the more, a bias of one standard error has a z-score of 3.
_FALSE_ALARMS = 0.01  # Of the single columns, and of the pairs, by Bonferroni.
_MOST_COLUMNS = 200  # That are tried alone. A tenth as many are tried in pairs.


def confounded_columns(
    columns: list[np.ndarray], unit: np.ndarray, chance: np.ndarray, outcome: np.ndarray
) -> list[int]:
    """The one or two of the (N,) `columns` along which most confounding is left, or none.

    Args:
        unit: (N,) ids. Two rows of one unit do not count as neighbours.
        chance, outcome: (N, k) the residuals of the action and of the reward, in k forms. Each
            has mean 0 in every state if its model is right.
    """
    rng, ranks = np.random.default_rng(0), {}
    shuffled = rng.permutation(len(unit))  # So that the order of the rows breaks no ties.
    for at in range(0, len(columns), -(-len(columns) // _MOST_COLUMNS)):
        ranks[at] = np.empty(len(unit))
        order = shuffled[columns[at][shuffled].argsort(kind="stable")]
        ranks[at][order] = np.arange(len(unit)) / len(unit)
    tied = unit.max() + 1 < len(unit)
    residuals = np.hstack([chance, outcome]).astype(np.float32)

    def agreement(some: tuple[int, ...], neighbours: int) -> float:
        side = max(round((len(unit) / neighbours) ** (1 / len(some))), 1)
        cell = np.ravel_multi_index(
            [(ranks[at] * side).astype(int) for at in some], [side] * len(some)
        )
        own = np.unique(cell * len(unit) + unit, return_inverse=True)[1] if tied else None
        around = _sums(cell, residuals)[cell]
        around -= residuals if own is None else _sums(own, residuals)[own]
        products = residuals * np.roll(around, chance.shape[1], 1)
        return _z_score(*np.hsplit(_sums(unit, products) if tied else products, 2))

    def alarming(found: dict[Any, float]) -> list[int]:
        worst = max(found, key=found.__getitem__, default=())
        tries = len(found) * chance.shape[1]
        return (
            [*worst]
            if worst and 2 * NormalDist().cdf(-found[worst]) * tries < _FALSE_ALARMS
            else []
        )

    alone = {(at,): max(agreement((at,), size) for size in _NEIGHBOURS) for at in ranks}
    suspects = sorted(ranks, key=lambda at: -alone[at,])[: _MOST_COLUMNS // 10]
    pairs = combinations(sorted(suspects), 2)
    return alarming(alone) or alarming({x: agreement(x, _NEIGHBOURS[-1]) for x in pairs})


def _sums(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    ones, starts = np.ones(len(group), values.dtype), np.arange(len(group) + 1)
    return csr_array((ones, group, starts)).T @ values


def _z_score(first: np.ndarray, second: np.ndarray) -> float:
    """The largest, from what each unit's chance and outcome give with its neighbours.

    Each pair is in both. The second has the more variance if a few weights are very large.
    """
    variance = np.maximum(np.square(first + second).sum(0) / 2, np.square(second).sum(0))
    return float((np.abs(second.sum(0)) / np.sqrt(variance.clip(1e-20))).max())
