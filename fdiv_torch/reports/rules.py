"""A few readable rules that sum up a policy: the leaves of a small regression tree."""

import datetime as dt
from collections.abc import Iterator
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


class _Split(NamedTuple):
    gain: float
    yes: Condition
    no: Condition
    chosen: np.ndarray


def find_leaves(codes: np.ndarray, fields: list[Field], target: np.ndarray) -> list[Leaf]:
    """Groups of the (N, fields) rows in which the (N, k) `target` is much the same."""
    leaves, least = [Leaf([], np.arange(len(codes)))], max(_LEAST_SHARE * len(codes), 1)
    enough = _LEAST_SHARE * target.var(0).sum() * len(codes)
    splits: list[_Split | None] = [_best_split(codes, fields, target, least)]
    while len(leaves) < _LEAVES:
        at = int(np.argmax([split.gain if split else -1 for split in splits]))
        if (split := splits[at]) is None or split.gain <= enough:
            break
        (conditions, rows), _ = leaves.pop(at), splits.pop(at)
        for condition, part in ((split.yes, rows[split.chosen]), (split.no, rows[~split.chosen])):
            kept = [c for c in conditions if c[:2] != condition[:2] or c.relation == "is not"]
            leaves.append(Leaf([*kept, condition], part))
            deep = len(kept) + 1 >= _DEPTH
            splits.append(None if deep else _best_split(codes[part], fields, target[part], least))
    return leaves


def _best_split(
    codes: np.ndarray, fields: list[Field], target: np.ndarray, least: float
) -> _Split | None:
    centred, best = target - target.mean(0), None
    for column, field in zip(codes.T[:_MOST_FIELDS], fields, strict=False):
        for yes, no, chosen in _questions(column, field):
            if least <= (count := int(chosen.sum())) <= len(chosen) - least:
                gain = (
                    np.square(chosen @ centred).sum() * len(chosen) / count / (len(chosen) - count)
                )
                best = _Split(gain, yes, no, chosen) if best is None or gain > best.gain else best
    return best


def _questions(
    column: np.ndarray, field: Field
) -> Iterator[tuple[Condition, Condition, np.ndarray]]:
    name, empty = field.name, np.isin(column, [MISSING, *field.gap_codes])
    if empty.any():
        yield Condition(name, "is empty"), Condition(name, "is given"), empty
    if field.labels:
        labels = dict(zip(field.codes, field.labels, strict=True))
        seen, counts = np.unique(column, return_counts=True)
        for code in seen[np.argsort(-counts)[:_MOST_LABELS]]:
            if (label := labels.get(code)) is not None:
                yield Condition(name, "is", label), Condition(name, "is not", label), column == code
    if field.kind != "category" and not empty.all():
        filled = np.where(empty, field.fill, column)
        cuts = np.unique(np.quantile(filled, np.arange(1, 32) / 32, method="lower"))
        digits = 2 - int(np.floor(np.log10(max(np.ptp(cuts), 1e-300))))
        for cut in np.unique(
            np.floor(cuts) if field.kind == "date" else cuts.round(min(digits, 300))
        ):
            shown: object = float(cut)
            if field.kind == "date":
                shown, cut = dt.date(1970, 1, 1) + dt.timedelta(cut), cut + 1 - 1e-9
            above, below = (
                ("is after", "is up to") if field.kind == "date" else ("is above", "is at most")
            )
            yield Condition(name, above, shown), Condition(name, below, shown), filled > cut
