"""What kind of thing each column of a log is."""

import unicodedata
from dataclasses import replace

import numpy as np

from fdiv_torch.data.coding import FLAG_WORDS, Coder
from fdiv_torch.data.log import Hints
from fdiv_torch.data.raw import Column, Flaw, Raw, listed
from fdiv_torch.spaces.schema import MISSING, Field, Schema

_MOST_CATEGORIES = 1000
_MOST_COLUMNS = 2000  # A wider observation is an array, not a row of a table.
_SAMPLE = 50_000  # Rows that the guesses look at.
_LEAST_DISTINCT = 12  # Values, for one to stand out from the rest.


def settle_labels(raw: Raw, hints: Hints) -> Schema:
    """Give text its final codes, and empty observations theirs. Returns what is known so far."""
    known, found = hints.schema or Schema(), {}
    for role, given in (("obs", known.observations), ("action", known.actions)):
        column = raw.columns.get((role,))
        if column is None or column.values.ndim > 2 or column.values[0].size > _MOST_COLUMNS:
            continue
        names = [column.name(entry) for entry in range(column.values[0].size)]
        if given and len(given) != len(names):
            raise Flaw(
                f"the policy needs the columns {listed(f.name for f in given)}, not {column}"
            )
        columns = [
            column,
            *(
                [raw.columns["next_obs",]]
                if role == "obs" and raw.get("next_obs") is not None
                else []
            ),
        ]
        columns = [c for c in columns if c.values[0].size == len(names)]
        found[role] = [
            _labelled(raw, columns, at, name, given[at] if given else None, role)
            for at, name in enumerate(names)
        ]
        free = hints.spaces is None and raw.spaces is None
        if role == "obs" and (free or given):
            found[role] = _with_gaps(raw, columns, found[role], bool(given), hints)
        if not free and not given and (role == "obs" or not hints.spaces or hints.spaces[1]):
            found[role] = [_in_given_space(field) for field in found[role]]
    return Schema(found.get("obs", []), found.get("action", []))


def _labelled(
    raw: Raw, columns: list[Column], at: int, name: str, given: Field | None, role: str
) -> Field:
    """The field of one entry. Its codes in `columns` are changed to match."""
    coder = raw.coders.get(name, Coder())
    if coder.kind != "text":
        if not given and role == "action" and columns[0].values.dtype == bool:
            return Field(name, "category", [False, True])
        return given or Field(name, "date" if coder.kind == "date" else "number")
    texts, seen = list(coder.labels), _entry(columns[0], at)
    counts = np.bincount(seen[seen >= 0].astype(np.int64), minlength=len(texts))
    field = given or _categories(
        raw, name, texts, counts, role, alone=columns[0].values[0].size == 1
    )
    if field.indexed:
        places = {str(label): place for place, label in enumerate(field.labels)}
        codes = np.array([places.get(text, -1) for text in texts])
        if given and (new := [text for text in texts if text not in places]):
            if role == "action":
                raise Flaw(f"column {name!r} has actions that the policy lacks: {listed(new)}")
            raw.notes.append(f"The policy does not know {listed(new)} in column {name!r}.")
    else:
        codes = np.array([_number(text) for text in texts])
    for column in columns:
        old = _entry(column, at)
        new_codes = codes[np.nan_to_num(old).astype(np.int64)]
        column.values = column.values.astype(np.result_type(column.values, codes), copy=False)
        _entry(column, at)[:] = (
            np.where(old == old, new_codes, old) if old.dtype.kind == "f" else new_codes
        )
    return field


def _categories(
    raw: Raw, name: str, texts: list[str], counts: np.ndarray, role: str, alone: bool
) -> Field:
    """Labels that are all numbers keep those as codes, unless they are to number a table's rows."""
    numbers = [_number(text) for text in texts]
    numeric = None not in numbers and len(set(numbers)) == len(numbers)
    labels: list = numbers if numeric else texts
    alike: dict[str, list[str]] = {}
    for text in texts:
        alike.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip(".\0"), []).append(
            text
        )
    for spellings in [group for group in alike.values() if len(group) > 1][:3]:
        raw.notes.append(f"In {name!r}, {listed(spellings)} look alike, but count as different.")
    if len(labels) > _MOST_CATEGORIES and (role == "action" or not alone or counts.max() < 2):
        if role == "action" or np.median(counts) < 2:
            raise Flaw(
                f"column {name!r} has {len(labels):,} different labels, too many to learn from; "
                "leave it out, or group them"
            )
        labels = [labels[at] for at in np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]]
        raw.notes.append(f"Only the {len(labels):,} commonest labels of {name!r} are told apart.")
    state = numeric and all(isinstance(x, int) and 0 <= x < _MOST_CATEGORIES for x in labels)
    indexed = not numeric or (role == "obs" and alone and not state)
    return Field(name, "category", sorted(labels), indexed)


def _number(text: str) -> int | float | None:
    """Only if a float holds it exactly, and spells it alike."""
    for parse in (int, float):
        try:
            number = parse(text)
        except ValueError:
            continue
        return number if abs(number) < 2**53 and (parse is float or str(number) == text) else None
    return None


def _with_gaps(
    raw: Raw, columns: list[Column], fields: list[Field], given: bool, hints: Hints
) -> list[Field]:
    """Empty cells get their code. In an array of a log of episodes, a NaN remains a fault."""
    values = columns[0].values.reshape(len(raw), -1)
    ends = [flag for role in ("terminated", "done") if (flag := raw.get(role)) is not None]
    one_step = hints.one_step or any(np.all(flag == 1) for flag in ends)
    cells = [one_step or field.name in raw.coders or field.gaps for field in fields]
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


def _in_given_space(field: Field) -> Field:
    if field.indexed and not is_flag(field):
        raise Flaw(f"column {field.name!r} is text, but the environment's space needs numbers")
    return Field(field.name)


def is_flag(field: Field) -> bool:
    """Whether its labels are such as no and yes, whose codes are 0 and 1."""
    return [FLAG_WORDS.get(str(label).lower()) for label in field.labels] == [0, 1]


def _entry(column: Column, at: int) -> np.ndarray:
    return column.values.reshape(len(column.values), -1)[:, at]
