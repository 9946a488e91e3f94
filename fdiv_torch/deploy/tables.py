"""The rows of a table as a policy's observations, and its choices in the log's own labels."""

import re
import warnings
from typing import Any

import numpy as np

from fdiv_torch.data.coding import cells_of
from fdiv_torch.data.columns import Columns
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import find
from fdiv_torch.data.raw import Flaw, listed
from fdiv_torch.data.tables import Table, in_memory
from fdiv_torch.spaces.schema import MISSING, Field


def codes_of(rows: Any, fields: list[Field], hints: Hints) -> np.ndarray:
    """(N, fields) from a table by its names, or else from rows by their order."""
    table = rows if isinstance(rows, Table) else in_memory(rows) or _by_place(rows, fields)
    sources = [_source(field.name, table.names) for field in fields]
    if lacking := [field.name for field, x in zip(fields, sources, strict=True) if not x[0]]:
        among = listed(table.names, 20)
        raise Flaw(f"the policy needs the column {listed(lacking)}, once, but there are {among}")
    labels = [name for field, (name, _) in zip(fields, sources, strict=True) if field.indexed]
    columns, found = Columns(table, dict(sources), labels, hints), []
    for field, (name, entry) in zip(fields, sources, strict=True):
        if entry is not None or not columns.is_flat(name):
            columns.cells[field.name], name = _entry(columns.cells[name], entry, name), field.name
        codes, unseen = columns.coded(name, field)
        if (endless := np.isinf(codes)).any():
            row = int(endless.argmax())
            raise Flaw(f"{table.place(row)}, column {name!r}: {codes[row]} is not a finite number")
        found.append(_filled(codes.astype(float), field, unseen))
    if len({*map(len, found)}) > 1:
        raise Flaw("the columns differ in length")
    return np.stack(found, 1)


def labels_of(codes: np.ndarray, field: Field) -> np.ndarray:
    """One column of actions, as the log spells them."""
    if field.indexed or (field.labels and isinstance(field.labels[0], bool)):
        return np.array(field.labels)[codes.astype(np.int64)]
    return codes


def _source(wanted: str, names: list[str]) -> tuple[str, int | None]:
    """The one column that has a field, or "", and the field's entry if it is one of arrays."""
    found, entry = find(wanted, names), None
    if not found and (whole := re.fullmatch(r"(.*)\[(\d+)\]", wanted)):
        found, entry = find(whole[1], names), int(whole[2])
    return found[0] if len(found) == 1 else "", entry


def _entry(cells: Any, entry: int | None, name: str) -> Any:
    """Of a column that has an array in each row. Without an `entry`, those must hold one cell."""
    try:
        rows = np.asarray(cells)
        rows = rows.reshape(len(rows), -1) if rows.ndim else rows.reshape(1, 1)
        return cells_of(rows.squeeze(1) if entry is None else rows[:, entry])
    except (IndexError, ValueError):
        raise Flaw(f"the rows of column {name!r} have not the shape that the log's had") from None


def _by_place(rows: Any, fields: list[Field]) -> Table:
    cells = np.asarray(rows)
    if cells.dtype.kind in "US":
        cells = np.array(rows, object)
    if cells.ndim == 1 and (len(fields) == 1 or not len(cells)):
        cells = cells.reshape(-1, len(fields))
    if cells.ndim != 2 or cells.shape[1] != len(fields):
        names = listed(field.name for field in fields)
        raise Flaw(f"the policy needs rows of the columns {names}, not the shape {cells.shape}")
    return Table({field.name: column for field, column in zip(fields, cells.T, strict=True)})


def _filled(codes: np.ndarray, field: Field, unseen: list[str]) -> np.ndarray:
    """With the policy's own code for empty cells. What is new gets a warning."""
    empty, column = np.isnan(codes), f"column {field.name!r} has"
    if unseen:
        warnings.warn(f"{column} {listed(unseen)}, which the policy has not seen", stacklevel=5)
    if empty.any() and not field.gaps:
        usual = "an unknown label" if field.kind == "category" else "the log's median"
        warnings.warn(f"{column} empty cells, unlike the log; they count as {usual}", stacklevel=5)
    return np.where(empty, MISSING if field.gaps or field.kind == "category" else field.fill, codes)
