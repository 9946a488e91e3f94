"""The columns of an Arrow table as arrays of numbers."""

import re
from bisect import bisect_left
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fdiv_torch.data.coding import EMPTY_WORDS, BadCell, Coder
from fdiv_torch.data.dialect import Decimal

_THOUSANDS = r"^-?[1-9]\d{0,2}(\.\d{3})+(,\d+)?$"
_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}$"


class UnknownTime(BadCell):
    """A time in a form such as 01/02/2024, which has no sure order."""


def values(cells: Any, decimal: Decimal | None, coder: Coder, flags: bool = True) -> np.ndarray:
    """A column of observations or actions, for `coder`. It may have text, dates and gaps.

    Text that is mostly numbers is read as those, unless the file has types and so no `decimal`.
    With `flags`, words such as yes and no are numbers too.
    """
    cells = _plain(cells)
    if hasattr(cells, "value_lengths") or hasattr(cells, "to_numpy_ndarray"):
        return numbers(cells)
    if not _is_text(cells):
        return coder(cells.to_numpy(zero_copy_only=False))
    if decimal is not None and coder.kind in (None, "number") and not coder.declared:
        if decimal == "." and not cells.null_count and (plain := _cast(cells)) is not None:
            return coder(plain)  # The common case, kept cheap.
        words = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
        empty = pc.is_in(words, pa.array(EMPTY_WORDS)).to_numpy(zero_copy_only=False)
        pattern = (
            r"^[-+\x{2212}$€£]?[\d.,\s\pZ']+(e[-+]?\d+)?\s?[%€]?$"
            + "|^(true|false|yes|no)$" * flags
        )
        numeric = pc.match_substring_regex(words, pattern).true_count
        dated = pc.match_substring_regex(words, r"^\d+\.\d+\.\d{4}$").true_count
        if coder.kind == "number" or 2 * (numeric - dated) > len(cells) - empty.sum():
            found = _parsed(pc.if_else(empty, "0", pc.utf8_trim_whitespace(cells)), decimal)
            return coder(np.where(empty, np.nan, found) if empty.any() else found)
    encoded = cells.fill_null("").dictionary_encode()
    return coder(np.array(encoded.dictionary.to_pylist(), object)[encoded.indices.to_numpy()])


def numbers(cells: Any, decimal: Decimal = ".") -> np.ndarray:
    """Lists and tensors become further axes."""
    simple = _is_text(cells) and decimal == "." and not cells.null_count
    if simple and (plain := _cast(cells)) is not None:
        return plain  # The common case, kept cheap.
    cells = _present(cells)
    if _is_text(cells):
        return _parsed(cells, decimal)
    if hasattr(cells, "to_numpy_ndarray"):
        return cells.to_numpy_ndarray()
    if not hasattr(cells, "value_lengths"):
        return cells.to_numpy(zero_copy_only=False)
    lengths = cells.value_lengths().to_numpy()
    width = lengths[0]
    if (lengths != width).any() or not width:
        row = int((lengths != width).argmax())
        raise BadCell(row, f"the list has {lengths[row]} entries, but the first has {width}")
    try:
        flat = numbers(cells.flatten())
    except BadCell as bad:
        raise BadCell(bad.args[0] // width, bad.args[1]) from None
    return flat.reshape(len(cells), width, *flat.shape[1:])


def labels(cells: Any, codes: dict[Any, int]) -> np.ndarray:
    """A number for each distinct value, in the order that they appear. `codes` keeps them."""
    encoded = _present(cells).dictionary_encode()
    known = [codes.setdefault(label, len(codes)) for label in encoded.dictionary.to_pylist()]
    return np.array(known, np.int32)[encoded.indices.to_numpy()]


def times(cells: Any, decimal: Decimal) -> np.ndarray:
    """Numbers, or dates as ISO 8601 has them."""
    cells = _present(cells)
    for zone in (None, "UTC") if _is_text(cells) else ():
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
    if pa.types.is_temporal(cells.type):
        return cells.view(pa.int64() if cells.type.bit_width == 64 else pa.int32()).to_numpy()
    try:
        return numbers(cells, decimal)
    except BadCell as bad:
        cell = cells[bad.args[0]].as_py()
        raise UnknownTime(
            bad.args[0], f"{cell!r:.40} is no number, nor a date like 2024-03-31"
        ) from None


def blank(batch: Any) -> np.ndarray:
    """Which rows of a batch of text have nothing in any cell."""
    empty = np.ones(len(batch), bool)
    for cells in batch.columns:
        if empty.any():
            empty &= pc.equal(pc.ascii_trim_whitespace(cells), "").to_numpy(zero_copy_only=False)
    return empty


def swallowing(cells: Any, delimiter: str, least: int) -> int | None:
    """The first cell with a later line of `least` delimiters: a row behind an unclosed quote."""
    mark = re.escape(delimiter)
    full = pc.match_substring_regex(cells, f"[\r\n]([^\r\n{mark}]*{mark}){{{min(least, 500)}}}")
    return pc.index(full, True).as_py() if full.true_count else None


def _is_text(cells: Any) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def _plain(cells: Any) -> Any:
    """In a type that Arrow's functions and NumPy both know."""
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if isinstance(cells, pa.ExtensionArray) and not hasattr(cells, "to_numpy_ndarray"):
        cells = cells.storage
    if pa.types.is_string_view(cells.type):
        return cells.cast(pa.large_string())
    return cells.cast(pa.float64()) if pa.types.is_decimal(cells.type) else cells


def _present(cells: Any) -> Any:
    cells = _plain(cells)
    missing = cells.is_null(nan_is_null=True)
    if _is_text(cells):
        cells = pc.utf8_trim_whitespace(cells)
        missing = pc.equal(cells, "").fill_null(True)
    if missing.true_count:
        raise BadCell(pc.index(missing, True).as_py(), "the value is missing")
    return cells


def _parsed(cells: Any, decimal: Decimal) -> np.ndarray:
    """Integers if all are written so, and floats otherwise. True and false are 1 and 0."""
    # Flags have few spellings, so each is respelled once.
    encoded = cells.dictionary_encode()
    plain = pc.utf8_lower(encoded.dictionary)
    spellings = [("^(true|yes)$", "1"), ("^(false|no)$", "0"), (r"^\+", ""), ("\u2212", "-")]
    for old, new in spellings:
        plain = pc.replace_substring_regex(plain, old, new)
    if decimal == ",":  # A point then sets off thousands, or is wrong.
        grouped = pc.match_substring_regex(plain, _THOUSANDS)
        plain = pc.if_else(grouped, *(pc.replace_substring(plain, ".", new) for new in ("", "?")))
    elif decimal == "":
        plain = pc.if_else(pc.match_substring_regex(plain, _EITHER), "?", plain)
    if decimal != ".":
        plain = pc.replace_substring(plain, ",", ".")
    if (found := _cast(plain)) is not None:
        return found[encoded.indices.to_numpy()]
    bad = bisect_left(range(len(plain)), True, key=lambda last: _cast(plain[: last + 1]) is None)
    row = pc.index(encoded.indices, bad).as_py()
    form = f"write numbers like 1234{decimal or ','}5 with no thousands separator"
    form += ", or give --categorical-columns for labels"
    raise BadCell(row, f"{cells[row].as_py()!r:.40} is not a number; {form}")


def _cast(cells: Any) -> np.ndarray | None:
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            cells[:1].cast(kind)  # A cast that fails does so slowly, for every cell.
            return cells.cast(kind).to_numpy()
    return None
