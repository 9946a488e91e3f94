"""The rows of a table as a policy's observations, and its choices in the log's own labels."""

import re
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

import numpy as np

from fdiv_torch.data.arrays import kind_for
from fdiv_torch.data.coding import BadCell, Coder, spelling
from fdiv_torch.data.dialect import Decimal
from fdiv_torch.data.frames import cells_of, is_arrow, is_frame, names_of
from fdiv_torch.data.names import find
from fdiv_torch.data.raw import Flaw, listed
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.schema import MISSING, Field


def has_names(rows: Any) -> bool:
    """Whether it is a table, a dict of columns, or a list of dicts."""
    records = isinstance(rows, list | tuple) and len(rows) > 0 and isinstance(rows[0], Mapping)
    return records or is_frame(rows) or is_arrow(rows) or isinstance(rows, Mapping)


def codes_of(rows: Any, fields: list[Field], decimal: Decimal | None = None) -> np.ndarray:
    """(N, fields) from a table by its names, or else from rows by their order.

    Only the text of a CSV file has a `decimal` mark.
    """
    try:
        column = _by_name(rows, fields) if has_names(rows) else _by_place(rows, fields)
    except Flaw as flaw:
        raise RunError(str(flaw)) from None
    found = []
    for place, field in enumerate(fields):
        coder, cells = Coder(kind=kind_for(field)), column(place)
        try:
            if isinstance(cells, np.ndarray):
                codes = coder(cells)
            else:
                codes = import_module("fdiv_torch.data.cells").values(cells, decimal, coder)
        except BadCell as bad:
            raise RunError(f"row {bad.args[0]}, column {field.name!r}: {bad.args[1]}") from None
        found.append(_known(codes.astype(float), field, list(coder.labels)))
    if len({len(codes) for codes in found}) > 1:
        raise RunError("the columns differ in length")
    return np.stack(found, 1)


def labels_of(codes: np.ndarray, field: Field) -> np.ndarray:
    """One column of actions, as the log spells them."""
    if field.indexed or (field.labels and isinstance(field.labels[0], bool)):
        return np.array(field.labels)[codes.astype(np.int64)]
    return codes


def _by_name(rows: Any, fields: list[Field]) -> Callable[[int], Any]:
    if isinstance(rows, list | tuple):
        keys = dict.fromkeys(key for row in rows for key in row)
        rows = {key: [row.get(key) for row in rows] for key in keys}
    keys = (
        names_of(rows)
        if is_frame(rows)
        else {str(k): k for k in getattr(rows, "column_names", rows)}
    )
    found: list[tuple[list[str], int | None]] = []
    for field in fields:
        whole = re.fullmatch(r"(.*)\[(\d+)\]", field.name)  # An entry of a column of arrays.
        found.append((find(field.name, [*keys]), None))
        if whole and not found[-1][0]:
            found[-1] = find(whole[1], [*keys]), int(whole[2])
    if lacking := [
        field.name for field, (names, _) in zip(fields, found, strict=True) if len(names) != 1
    ]:
        raise Flaw(
            f"the policy needs the column {listed(lacking)}, which is not among {listed(keys, 20)}"
        )

    def column(place: int) -> Any:
        (name,), entry = found[place]
        cells: Any = cells_of(rows, keys[name]) if is_frame(rows) else rows[keys[name]]
        if is_arrow(rows) and entry is None:
            return cells
        cells = np.array(
            cells.to_pylist() if is_arrow(rows) else cells,
            object if isinstance(cells, list) else None,
            ndmin=1,
        )
        if entry is None:
            return cells.reshape(len(cells)) if cells.size == len(cells) else cells
        return (np.stack(cells.tolist()) if cells.ndim == 1 else cells)[:, entry]

    return column


def _by_place(rows: Any, fields: list[Field]) -> Callable[[int], np.ndarray]:
    cells = np.asarray(rows)
    if cells.dtype.kind in "US":
        cells = np.array(rows, object)
    if cells.ndim == 1 and (len(fields) == 1 or not len(cells)):
        cells = cells.reshape(-1, len(fields))
    if cells.ndim != 2 or cells.shape[1] != len(fields):
        names = listed(field.name for field in fields)
        raise Flaw(f"the policy needs rows of the columns {names}, not the shape {cells.shape}")
    return lambda place: cells[:, place]


def _known(codes: np.ndarray, field: Field, texts: list[str]) -> np.ndarray:
    """With the policy's own codes for labels and for empty cells. What is new gets a warning."""
    empty, unseen = np.isnan(codes), []
    if field.indexed:
        places = {spelling(label): place for place, label in enumerate(field.labels)}
        unseen = [text for text in texts if text not in places]
        codes = np.array([*(places.get(text, -1) for text in texts), -1.0])[
            np.where(empty, -1, codes).astype(int)
        ]
    elif field.labels:
        known = [*field.labels, *field.gap_codes]
        unseen = [*map(spelling, np.unique(codes[~empty & ~np.isin(codes, known)]).tolist())]
    if unseen:
        warnings.warn(
            f"column {field.name!r} has {listed(unseen)}, which the policy has not seen",
            stacklevel=5,
        )
    if empty.any() and not field.gaps:
        usual = "an unknown label" if field.kind == "category" else "the log's median"
        warnings.warn(
            f"column {field.name!r} has empty cells, as the log had not; they count as {usual}",
            stacklevel=5,
        )
    return np.where(empty, MISSING if field.gaps or field.kind == "category" else field.fill, codes)
