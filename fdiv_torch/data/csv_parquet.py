"""CSV and Parquet files, read a block at a time."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.data.arrays import LABELS, gather
from fdiv_torch.data.dialect import Dialect, sniff
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import Roles, assign, remarks
from fdiv_torch.data.raw import Columns, Flaw, Raw, join, require_size

_BLOCK_BYTES = 2**20
_BLOCK_ROWS = 2**13
_WIDE = ("INT64", "DOUBLE")
_CELLS = "fdiv_torch.data.cells"  # It imports PyArrow.


def read_parquet(path: Path, hints: Hints) -> Raw:
    with _needed("pyarrow.parquet").ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
        names = file.schema_arrow.names
        roles = assign(names, hints)
        used = [name for chosen in roles.values() for name in chosen]
        require_size(_unpacked(file, used))
        batches = file.iter_batches(_BLOCK_ROWS, columns=used, use_threads=False)
        return _table(batches, names, roles, "row {}".format, comma=False)


def _unpacked(file: Any, names: list[str]) -> int:
    """The bytes of these columns, unpacked. Repeated values take almost none in the file."""
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = (group.column(place) for group in groups for place in range(group.num_columns))
    starts = tuple(f"{name}." for name in names)
    return sum(
        max(c.total_uncompressed_size, c.num_values * (8 if c.physical_type in _WIDE else 4))
        for c in chunks
        if f"{c.path_in_schema}.".startswith(starts)
    )


def read_csv(path: Path, hints: Hints) -> Raw:
    """Rows are numbered as a spreadsheet shows them."""
    require_size(path.stat().st_size)
    dialect = sniff(path, hints)
    names = dialect.names
    roles = assign(names, hints)
    unused = [at for at, name in enumerate(names) if not any(name in r for r in roles.values())]
    cells = _needed(_CELLS)
    blanks: list[int] = []  # How many rows of data are above each row of empty cells.
    skipped: list[int] = []  # The numbers of blank rows with too few cells.

    def place(row: int) -> str:
        number = dialect.header + 1 + row + bisect_right(blanks, row)
        for other in skipped:
            number += other <= number
        return f"row {number}"

    def filled() -> Iterator[Any]:
        rows = 0
        for block in _blocks(path, dialect, skipped):
            blank = cells.blank(block)
            blanks.extend((rows + np.cumsum(~blank)[blank]).tolist())
            batch = block.filter(~blank) if blank.any() else block
            for at in unused:
                row = cells.swallowing(batch.column(at), dialect.delimiter, len(names) - 1)
                if row is not None:
                    raise Flaw(f"{place(rows + row)}, column {names[at]!r}: a quote is not closed")
            rows += len(batch)
            yield batch

    numeric = [name for role in roles if role not in LABELS for name in roles[role]]
    return _table(filled(), names, roles, place, dialect.has_decimal_comma(numeric))


def _blocks(path: Path, dialect: Dialect, skipped: list[int]) -> Iterator[Any]:
    """Every cell is read as text, since a type guessed from one block may not suit the next."""
    csv, ragged = _needed("pyarrow.csv"), []

    def on_ragged(row: Any) -> str:
        if not row.text.replace(dialect.delimiter, "").strip():
            skipped.append(row.number)
            return "skip"
        ragged.append(row)
        return "error"

    reading = csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, encoding=dialect.encoding)
    reading.skip_rows, reading.column_names = dialect.header, dialect.names
    parsing = csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False)
    parsing.delimiter, parsing.invalid_row_handler = dialect.delimiter, on_ragged
    types = csv.ConvertOptions(
        column_types=dict.fromkeys(dialect.names, "string"), check_utf8=False
    )
    try:
        with path.open("rb") as file, csv.open_csv(file, reading, parsing, types) as reader:
            yield from reader
    except ValueError:
        for row in ragged[:1]:
            cells = f"{row.actual_columns} cells, but the header has {row.expected_columns}"
            raise Flaw(f"row {row.number} has {cells}: {row.text!r:.60}") from None
        raise


def _table(
    batches: Iterable[Any], names: list[str], roles: Roles, place: Callable[[int], str], comma: bool
) -> Raw:
    cells = _needed(_CELLS)
    codes: dict[str, dict[Any, int]] = {roles[role][0]: {} for role in LABELS if role in roles}

    def convert(name: str, array: Any, above: int) -> Any:
        if hasattr(array, "field"):  # A struct.
            fields = zip(array.type.names, array.flatten(), strict=True)
            return {key: convert(f"{name}/{key}", part, above) for key, part in fields}
        try:
            if name in codes:
                return cells.labels(array, codes[name])
            return (cells.times if [name] == roles.get("time") else cells.numbers)(array, comma)
        except cells.BadCell as bad:
            raise Flaw(f"{place(above + bad.args[0])}, column {name!r}: {bad.args[1]}") from None

    def pieces() -> Iterator[Columns]:
        above = 0
        for batch in filter(len, batches):
            if not above and "time" in roles:
                try:
                    cells.times(batch[roles["time"][0]], comma)
                except cells.BadCell:
                    del roles["time"]  # Dates such as 01/02/2024 have no sure order.
            used = (name for chosen in roles.values() for name in chosen)
            yield gather(roles, {n: convert(n, batch[n], above) for n in used}.__getitem__)
            above += len(batch)

    columns = join(pieces())
    _needed("pyarrow").default_memory_pool().release_unused()
    return Raw(columns, notes=remarks(names, roles), place=place)


def _needed(module: str) -> ModuleType:
    return extra(module, "data", "reading CSV or Parquet")
