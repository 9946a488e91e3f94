"""A few readable rules that sum up a policy: the leaves of a small regression tree."""

import datetime as dt
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fdiv_torch.spaces.schema import MISSING, Field

_LEAVES, _DEPTH = 6, 3
_LEAST_SHARE = 0.02  # Of the rows in a leaf, and of the variance that a split must explain.
_MOST_FIELDS, _MOST_LABELS = 200, 30


class Condition(NamedTuple):
    """Such as ("age", "is above", 40.0). The `value` of a category is its label."""

    name: str
    relation: str
    value: object = None


class Leaf(NamedTuple):
    """The `rows`, as indices, that meet all `conditions`."""

    conditions: list[Condition]
    rows: np.ndarray


# A column for the tree, and from a threshold to the conditions of the rows below and above it.
_Feature = tuple[np.ndarray, Callable[[float], tuple[Condition, Condition]]]


def find_leaves(codes: np.ndarray, fields: list[Field], target: np.ndarray) -> list[Leaf]:
    """Groups of the (N, fields) rows in which the (N, k) `target` is much the same."""
    from sklearn.tree import DecisionTreeRegressor  # It takes a second to load.

    pairs = zip(codes.T[:_MOST_FIELDS], fields, strict=False)
    features, every = [x for pair in pairs for x in _features(*pair)], np.arange(len(codes))
    if not features:
        return [Leaf([], every)]
    table = np.stack([column for column, _ in features], 1).astype(np.float32)
    model = DecisionTreeRegressor(
        max_depth=_DEPTH,
        max_leaf_nodes=_LEAVES,
        min_samples_leaf=_LEAST_SHARE,
        min_impurity_decrease=_LEAST_SHARE * float(target.var(0).mean()),
        random_state=0,
    )
    tree = model.fit(table, target).tree_

    def below(node: int, leaf: Leaf) -> Iterator[Leaf]:
        if (at := tree.feature[node]) < 0:
            yield leaf
            return
        above = table[leaf.rows, at] > tree.threshold[node]
        children = tree.children_left[node], tree.children_right[node]
        sides = zip(children, features[at][1](tree.threshold[node]), (~above, above), strict=True)
        for child, new, chosen in sides:
            kept = [
                old for old in leaf.conditions if old[:2] != new[:2] or old.relation == "is not"
            ]
            yield from below(child, Leaf([*kept, new], leaf.rows[chosen]))

    return [*below(0, Leaf([], every))]


def _features(column: np.ndarray, field: Field) -> Iterator[_Feature]:
    name, empty = field.name, np.isin(column, [MISSING, *field.gap_codes])

    def flag(values: np.ndarray, no: str, yes: str, label: object = None) -> _Feature:
        return values, lambda _: (Condition(name, no, label), Condition(name, yes, label))

    if empty.any():
        yield flag(empty, "is given", "is empty")
    labels = dict(zip(field.codes, field.labels, strict=True))
    seen, counts = np.unique(column, return_counts=True)
    for code in seen[np.argsort(-counts)[:_MOST_LABELS]]:
        if code in labels:
            yield flag(column == code, "is not", "is", labels[code])
    if field.kind == "category":
        return
    # The tree sees ranks, which keep any numbers apart in its float32.
    values, ranks = np.unique(np.where(empty, field.fill, column), return_inverse=True)

    def cut(threshold: float) -> tuple[Condition, Condition]:
        at, reach = int(threshold), len(values) // 100
        if field.kind == "date":
            day = dt.date(1970, 1, 1) + dt.timedelta(np.floor(values[at]))
            return Condition(name, "is up to", day), Condition(name, "is after", day)
        shown = _roundest(values[max(at - reach, 0)], values[min(at + 1 + reach, len(values) - 1)])
        return Condition(name, "is at most", shown), Condition(name, "is above", shown)

    yield ranks, cut


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but not at, `high`."""
    rounded = (float(f"{low / 2 + high / 2:.{digits}g}") for digits in range(1, 8))
    return next((x for x in rounded if low <= x < high), float(low))
