"""What kind of thing each column of a log is."""

from dataclasses import replace

import numpy as np
from gymnasium.spaces import Discrete

from fdiv_torch.data.coding import Distinct, as_number, likeness
from fdiv_torch.data.log import Hints
from fdiv_torch.data.notation import FLAG_WORDS
from fdiv_torch.data.raw import Column, Flaw, Raw, listed
from fdiv_torch.spaces.schema import MISSING, Field, Schema

_MOST_CATEGORIES = 1000
_MOST_COLUMNS = 2000  # A wider observation is an array, not a row of a table.
_SAMPLE, _LEVEL_SAMPLE = 50_000, 200_000  # Rows that the guesses look at.
_LEAST_LEVELS, _MOST_LEVELS = 6, 1000  # A network can tell fewer numbers apart as they are.
_ROUGH = 6  # Standard errors.
_LEAST_DISTINCT = 12  # Values, for one to stand out from the rest.


def find_fields(raw: Raw, hints: Hints) -> Schema:
    """A field for each entry of flat observations and actions. Empty cells get their code."""
    found, free = {}, hints.spaces is None and raw.spaces is None
    for role, given in hints.fields.items():
        column = raw.columns.get((role,))
        if column is None or column.values.ndim > 2 or column.values[0].size > _MOST_COLUMNS:
            continue
        names = [column.name(entry) for entry in range(column.values[0].size)]
        if given and len(given) != len(names):
            needed = listed(field.name for field in given)
            raise Flaw(f"the policy needs the columns {needed}, not {column}")
        fields = given or [raw.fields.get(name, Field(name)) for name in names]
        if not given and role == "action" and column.values.dtype == bool:
            fields = [Field(name, "category", [False, True]) for name in names]
        if role == "obs" and (free or given):
            both = column, raw.columns.get(("next_obs",))
            alike = [c for c in both if c and c.values[0].size == len(names)]
            fields = _with_gaps(raw, alike, fields, bool(given), hints)
        if not free and not given and (role == "obs" or not hints.spaces or hints.spaces[1]):
            for name in (field.name for field in fields if field.indexed and not is_flag(field)):
                raise Flaw(f"column {name!r} is text, but the environment's space needs numbers")
            fields = [Field(field.name, form=field.form) for field in fields]
        found[role] = fields
    return Schema(found.get("obs", []), found.get("action", []))


def categories(name: str, cells: list[Distinct], role: str, alone: bool, notes: list[str]) -> Field:
    """Of a column of labels, and of its successor if there is one.

    Labels that are all numbers keep those as codes, unless they are to number a table's rows.
    """
    rows = dict(zip(cells[0].values, np.bincount(cells[0].index), strict=True))
    texts = [text for text in dict.fromkeys(x for c in cells for x in c.values) if text]
    counts, numbers = np.array([rows.get(text, 0) for text in texts]), [*map(as_number, texts)]
    numeric = None not in numbers and len(set(numbers)) == len(numbers)
    labels: list = numbers if numeric else texts
    if len(labels) > _MOST_CATEGORIES and (role == "action" or not alone or counts.max() < 2):
        if role == "action" or np.median(counts) < 2:
            why = "too many to learn from; leave it out, or group them"
            raise Flaw(f"column {name!r} has {len(labels):,} different labels, {why}")
        labels = [labels[at] for at in np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]]
        notes.append(f"Only the {len(labels):,} commonest labels of {name!r} are told apart.")
    alike: dict[str, list[str]] = {}
    for text in texts:
        alike.setdefault(likeness(text.rstrip(".\0")), []).append(text)
    for spellings in [group for group in alike.values() if len(group) > 1][:3]:
        notes.append(f"In {name!r}, {listed(spellings)} look alike, but count as different.")
    state = numeric and all(isinstance(x, int) and 0 <= x < _MOST_CATEGORIES for x in labels)
    indexed = not numeric or (role == "obs" and alone and not state)
    return Field(name, "category", sorted(labels), indexed)


def as_states(codes: np.ndarray, field: Field, space: Discrete) -> np.ndarray:
    """The codes of one column of labels, as the rows of a table.

    An unknown label gets a row that no label has, or else that of the label nearest the median.
    """
    if field.kind != "category":
        return codes
    states = np.arange(space.start, space.start + space.n)
    spare = np.setdiff1d(states, field.codes)
    other = spare[-1] if len(spare) else states[abs(states - field.fill).argmin()]
    return np.where(np.isin(codes, states), codes, other).astype(codes.dtype)


def _with_gaps(
    raw: Raw, columns: list[Column], fields: list[Field], given: bool, hints: Hints
) -> list[Field]:
    """Empty cells get their code. In an array of a log of episodes, a NaN remains a fault."""
    values = columns[0].values.reshape(len(raw), -1)
    ends = [flag for role in ("terminated", "done") if (flag := raw.get(role)) is not None]
    one_step = hints.one_step or any(np.all(flag == 1) for flag in ends)
    cells = [one_step or field.name in raw.fields or field.gaps for field in fields]
    empty = np.zeros(len(fields), bool)
    for column in columns:
        if column.values.dtype.kind == "f" and np.isnan(column.values.min()):
            gaps = np.isnan(flat := column.values.reshape(len(raw), -1)) & cells
            flat[gaps], empty = MISSING, empty | gaps.any(0)
    if given:
        return fields
    some = values[:: -(-len(values) // _SAMPLE)]
    for at, field in enumerate(fields):
        present = some[:, at][(some[:, at] != MISSING) & np.isfinite(some[:, at])]
        codes = _gap_codes(present) if field.kind == "number" and values.dtype.itemsize > 1 else []
        present = present[~np.isin(present, codes)]
        fill = float(np.median(present.astype(float))) if len(present) else 0.0
        fields[at] = replace(field, gaps=bool(empty[at] or codes), gap_codes=codes, fill=fill)
        if codes:
            raw.notes.append(f"In {field.name!r}, {listed(codes)} was taken to mean no value.")
    if empty.any():
        names = listed(field.name for field, gap in zip(fields, empty, strict=True) if gap)
        raw.notes.append(f"There are empty cells in {names}. Being empty counts as information.")
    return fields


def _gap_codes(values: np.ndarray) -> list[float]:
    """Values such as -9999, which recur far from all others."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _LEAST_DISTINCT:
        return []
    low, high = np.quantile(distinct.astype(float), [0.1, 0.9])
    far = (distinct < low - 5 * (high - low)) | (distinct > high + 5 * (high - low))
    return [float(code) for code in distinct[far & (counts >= max(3, len(values) / 500))][:4]]


def is_flag(field: Field) -> bool:
    """Whether its labels are such as no and yes, whose codes are 0 and 1."""
    return [FLAG_WORDS.get(str(label).lower()) for label in field.labels] == [0, 1]


def with_hidden_categories(raw: Raw, fields: list[Field], actions: list[Field]) -> list[Field]:
    """Whole numbers count as categories too, if neighbouring ones differ far more than by chance.

    A store's number does, and an age does not.
    """
    step = -(-len(raw) // _LEVEL_SAMPLE)
    values, reward = raw.get("obs").reshape(len(raw), -1)[::step], raw.get("reward")[::step]
    choice, found = np.zeros(len(reward), int), list(fields)
    if len(actions) == 1 and actions[0].labels:
        choice = np.unique(raw.get("action")[::step], return_inverse=True)[1].ravel()
    for at, field in enumerate(fields):
        column = values[:, at]
        if field.kind != "number" or (column[:100] % 1).any() or (column % 1).any():
            continue
        levels, level = np.unique(column, return_inverse=True)
        if _LEAST_LEVELS <= len(levels) <= _MOST_LEVELS and _rough(level, choice, reward):
            labels = [int(x) for x in levels if x != MISSING and x not in field.gap_codes]
            found[at] = replace(field, kind="both", labels=labels)
            raw.notes.append(f"The numbers in {field.name!r} act as labels, and count as such too.")
    return found


def _rough(level: np.ndarray, choice: np.ndarray, reward: np.ndarray) -> bool:
    """Second differences of the mean reward, along the levels, against their standard errors."""
    pairs = choice * (level.max() + 2) + level
    cells, cell, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    means = np.bincount(cell, reward) / counts
    noise = np.square(reward - means[cell]).sum() / max(len(reward) - len(cells), 1)
    least = np.minimum.reduce([counts[2:], counts[1:-1], counts[:-2]])
    inside = (cells[2:] - cells[:-2] == 2) & (least >= 5)
    if inside.sum() < _LEAST_LEVELS - 2:
        return False
    bends = np.diff(means, 2)[inside] ** 2
    chance = (noise * (1 / counts[2:] + 4 / counts[1:-1] + 1 / counts[:-2]))[inside]
    return bends.sum() > chance.sum() + _ROUGH * 2 * np.sqrt(np.square(chance).sum())
