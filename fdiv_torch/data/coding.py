"""The cells of one column, whichever library held them, and the labels among them."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any, Self

import numpy as np

from fdiv_torch.data.raw import array_of, branches

# Runs of format 3 hold the labels of a Windows file as Latin-1 spells them.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") for byte in range(128, 160)}


@dataclass(frozen=True)
class Distinct:
    """A column as its different `values`, and the (N,) `index` of each row's among them."""

    values: list[Any]
    index: np.ndarray

    @classmethod
    def of(cls, cells: Iterable[Any]) -> Self:
        """The values are in the order that they first appear."""
        places: dict[Any, int] = {}
        index = np.array([places.setdefault(cell, len(places)) for cell in cells], np.intp)
        return cls([*places], index)

    @classmethod
    def of_array(cls, cells: np.ndarray) -> Self:
        """`of`, for numbers or dates."""
        _, firsts, index = np.unique(cells, return_index=True, return_inverse=True)
        values = cells[np.sort(firsts)]
        values = values.astype("M8[us]") if values.dtype.kind == "M" else values
        return cls(values.tolist(), firsts.argsort().argsort()[index])

    def coded(self, codes: np.ndarray) -> np.ndarray:
        """Each row's code, from one for each value. That of "" is NaN."""
        if "" in self.values:
            codes = np.where([text == "" for text in self.values], np.nan, codes)
        return codes[self.index]


def cells_of(given: Any) -> Any:
    """A column from Python: a flat array of numbers or dates, or else `Distinct` cells.

    One that has more than a cell in each row comes back as it is.
    """
    if isinstance(given, Mapping) or len(branches(given)) > 1:
        return given
    try:
        texts = isinstance(given, list | tuple) and {str, bytes, np.str_} & set(map(type, given))
        cells = np.array(given, object) if texts else array_of(given)  # Else NaN would be "nan".
    except ValueError:
        return given
    if cells.ndim != 1 or cells.dtype.kind in "biufMm":
        return cells
    kinds = set(map(type, values := cells.tolist()))
    if kinds == {bool} or (float in kinds and kinds <= {int, float, type(None)}):
        return cells.astype(float if float in kinds else bool)
    try:
        return Distinct.of(values)
    except TypeError:  # Such as a list in each row.
        return values


def spelling(cell: Any) -> str:
    """One text for a label, whether it comes as 7, 7.0 or " 7", and however accents are coded."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip())
    if cell is None or type(cell).__name__ == "NAType" or cell != cell:
        return ""
    if isinstance(cell, datetime) and cell.timetz() == time():
        cell = cell.date()
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def as_number(text: str) -> int | float | None:
    """Only if a float holds it exactly, and an integer is spelled alike."""
    for parse in (int, float):
        with suppress(ValueError):
            number = parse(text)
            exact = abs(number) < 2**53 and (parse is float or str(number) == text)
            return number if exact else None
    return None


def likeness(text: str) -> str:
    """What labels share that differ only in case or in spaces."""
    return "".join(unicodedata.normalize("NFKC", text.translate(_WINDOWS)).casefold().split())


def places_among(labels: Sequence[Any], texts: Sequence[str]) -> np.ndarray:
    """The place of each text's label, or of the only one that is like it, or else -1."""
    places = {key: place for place, label in enumerate(labels) for key in (label, spelling(label))}
    alike: dict[str, int] = {}
    for place, label in enumerate(labels) if set(texts) - places.keys() else ():
        key = likeness(spelling(label))
        alike[key] = -1 if key in alike else place
    found = (places.get(x, places.get(as_number(x), alike.get(likeness(x), -1))) for x in texts)
    return np.fromiter(found, int)
