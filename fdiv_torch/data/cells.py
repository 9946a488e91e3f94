"""The columns of an Arrow table as arrays of numbers."""

from bisect import bisect_left
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


class BadCell(Exception):
    """Its arguments are the row, counted from the start of the array, and what is wrong."""


def numbers(cells: Any, comma: bool = False) -> np.ndarray:
    """Lists become further axes. `comma` says that text has a decimal comma."""
    if _is_text(cells) and not (comma or cells.null_count) and (plain := _cast(cells)) is not None:
        return plain  # The common case, kept cheap.
    cells = _present(cells)
    if _is_text(cells):
        return _parsed(cells, comma)
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.float64())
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


def times(cells: Any, comma: bool) -> np.ndarray:
    """Numbers, or dates as ISO 8601 has them."""
    cells = _present(cells)
    for zone in (None, "UTC") if _is_text(cells) else ():
        with suppress(pa.ArrowInvalid):
            return cells.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
    return numbers(cells, comma)


def blank(batch: Any) -> np.ndarray:
    """Which rows of a batch of text have nothing in any cell."""
    empty = np.ones(len(batch), bool)
    for cells in batch.columns:
        if empty.any():
            empty &= pc.equal(pc.ascii_trim_whitespace(cells), "").to_numpy(zero_copy_only=False)
    return empty


def swallowing(cells: Any, delimiter: str, least: int) -> int | None:
    """The first cell with a line break and `least` delimiters: rows behind an unclosed quote."""
    broken = pc.or_(pc.match_substring(cells, "\n"), pc.match_substring(cells, "\r"))
    full = pc.and_(broken, pc.greater_equal(pc.count_substring(cells, delimiter), least))
    return pc.index(full, True).as_py() if full.true_count else None


def _is_text(cells: Any) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def _present(cells: Any) -> Any:
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    missing = cells.is_null(nan_is_null=True)
    if _is_text(cells):
        cells = pc.utf8_trim_whitespace(cells)
        missing = pc.equal(cells, "").fill_null(True)
    if missing.true_count:
        raise BadCell(pc.index(missing, True).as_py(), "the value is missing")
    return cells


def _parsed(cells: Any, comma: bool) -> np.ndarray:
    """Integers if all are written so, and floats otherwise. True and false are 1 and 0."""
    # Flags have few spellings, so each is respelled once.
    encoded = cells.dictionary_encode()
    plain = pc.utf8_lower(encoded.dictionary)
    spellings = [("^(true|yes)$", "1"), ("^(false|no)$", "0"), (r"^\+", ""), ("\u2212", "-")]
    # Beside decimal commas, a point may set off thousands.
    for old, new in [*spellings, (r"\.", "?"), (",", ".")] if comma else spellings:
        plain = pc.replace_substring_regex(plain, old, new)
    if (values := _cast(plain)) is not None:
        return values[encoded.indices.to_numpy()]
    bad = bisect_left(range(len(plain)), True, key=lambda last: _cast(plain[: last + 1]) is None)
    row = pc.index(encoded.indices, bad).as_py()
    form = f"write numbers like 1234{',' if comma else '.'}5, and number any categories"
    raise BadCell(row, f"{cells[row].as_py()!r:.40} is not a number; {form}")


def _cast(cells: Any) -> np.ndarray | None:
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            cells[:1].cast(kind)  # A cast that fails does so slowly, for every cell.
            return cells.cast(kind).to_numpy()
    return None
