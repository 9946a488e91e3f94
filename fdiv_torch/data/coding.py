"""Cells of any kind as numbers: text by its place among the labels, and dates in days."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, Literal

import numpy as np

FLAG_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}
EMPTY_WORDS = "", "na", "n/a", "#n/a", "null", "none", "nan", "-", "?"  # Among numbers or dates.

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_OTHER_DATE = re.compile(
    rf"\d{{1,4}}([/.-])\d\d?\1\d{{1,4}}\b|(\d\d?[ -]{_MONTH}|{_MONTH} \d\d?,?)[ -]\d{{2,4}}\b", re.I
)
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_DAY = 86_400
_NUMBERS = int, float, Decimal, np.integer, np.floating, np.bool_

Kind = Literal["number", "date", "text"]


class BadCell(Exception):
    """Its arguments are the row, counted from the start of the array, and what is wrong."""


class Coder:
    """Codes one column, a block at a time. An empty cell becomes NaN.

    Attributes:
        kind: settled by the first block that is not empty.
        labels: the code of each text, in the order of their appearance.
        declared: whether the user calls the column categorical.
    """

    def __init__(self, declared: bool = False, kind: Kind | None = None) -> None:
        self.declared, self.kind = declared, kind
        self.labels: dict[str, int] = {}

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        if cells.dtype.kind in "Mm":
            self.kind = self.kind or ("date" if cells.dtype.kind == "M" else "number")
            since = cells - np.datetime64(0, "s") if cells.dtype.kind == "M" else cells
            return since / np.timedelta64(_DAY, "s")
        if cells.dtype.kind in "biuf":
            if self.kind is None and not np.isnan(cells).all():
                self.kind = "text" if self.declared else "number"
            if self.kind != "text":
                return cells
        places: dict[Any, int] = {}
        try:
            index = np.array([places.setdefault(x, len(places)) for x in _plain(cells)], np.int64)
        except TypeError:
            raise BadCell(0, f"{cells[0]!r:.40} is no number, text or date") from None
        self.kind = self.kind or self._kind_of(places, index)
        codes = []
        for place, cell in enumerate(places):
            try:
                codes.append(self._code(cell))
            except (TypeError, ValueError):
                raise BadCell(int((index == place).argmax()), self._complaint(cell)) from None
        return np.array(codes)[index]

    def _kind_of(self, cells: Iterable[Any], index: np.ndarray) -> Kind | None:
        """That of most cells, so that one typing error makes no categories of a number."""
        votes: dict[Kind, int] = {}
        for cell, count in zip(cells, np.bincount(index).tolist(), strict=True):
            if cell is not None and not (isinstance(cell, str) and cell.lower() in EMPTY_WORDS):
                kind = "text" if self.declared else _kind(cell)
                votes[kind] = votes.get(kind, 0) + count
        return max(votes, key=votes.__getitem__) if votes else None

    def _code(self, cell: Any) -> float:
        if cell is None or cell == "":
            return math.nan
        if self.kind == "text":
            return self.labels.setdefault(spelling(cell), len(self.labels))
        if isinstance(cell, str) and cell.lower() in EMPTY_WORDS:
            return math.nan
        if self.kind == "date":
            return _days(dt.datetime.fromisoformat(cell) if isinstance(cell, str) else cell)
        if isinstance(cell, dt.time):
            cell = dt.timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second)
        if isinstance(cell, dt.timedelta):
            return cell.total_seconds() / _DAY
        if isinstance(cell, str):
            return FLAG_WORDS[cell.lower()] if cell.lower() in FLAG_WORDS else float(cell)
        return cell if isinstance(cell, int) else float(cell)

    def _complaint(self, cell: Any) -> str:
        form = "a date like 2024-03-31" if self.kind == "date" else "a number"
        return f"{cell!r:.40} is not {form}; if these are labels, give --categorical-columns"


def spelling(cell: Any) -> str:
    """One text for a label, whether it comes as 7, 7.0 or "7", and however accents are coded."""
    whole = isinstance(cell, float) and cell.is_integer()
    return unicodedata.normalize("NFC", str(int(cell) if whole else cell))


def _plain(cells: np.ndarray) -> Iterable[Any]:
    """With None for every mark of an empty cell that NumPy, pandas and Polars have."""
    for cell in cells.tolist():
        if type(cell) is str:
            yield cell.strip()
        elif type(cell).__name__ in ("NAType", "NaTType") or (
            isinstance(cell, float) and cell != cell
        ):
            yield None
        else:
            yield cell.decode(errors="replace") if isinstance(cell, bytes) else cell


def _kind(cell: Any) -> Kind:
    if isinstance(cell, str):
        return "date" if _ISO_DATE.match(cell) or _OTHER_DATE.match(cell) else "text"
    if isinstance(cell, dt.date):
        return "date"
    return "number" if isinstance(cell, (*_NUMBERS, dt.time, dt.timedelta)) else "text"


def _days(moment: dt.date) -> float:
    if not isinstance(moment, dt.datetime):
        moment = dt.datetime.combine(moment, dt.time())
    aware = moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)
    return (aware - _EPOCH).total_seconds() / _DAY
