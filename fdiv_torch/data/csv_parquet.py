"""CSV files, Parquet files and Arrow tables, read a block at a time."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.data.arrays import LABELS, coders_for, gather
from fdiv_torch.data.coding import BadCell
from fdiv_torch.data.dialect import Decimal, Dialect, sniff
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import Roles, assign, find, is_header, remarks
from fdiv_torch.data.raw import Columns, Flaw, Raw, join, require_size

_BLOCK_BYTES = 2**20
_BLOCK_ROWS = 2**13
_WIDE = ("INT64", "DOUBLE")
_CELLS = "fdiv_torch.data.cells"  # It imports PyArrow.


def read_parquet(path: Path, hints: Hints) -> Raw:
    """A file, or a folder of them as Spark writes it."""
    parquet = _needed("pyarrow.parquet")
    if path.is_dir():
        dataset = _needed("pyarrow.dataset").dataset(path, format="parquet", partitioning="hive")
        names, files = dataset.schema.names, dataset.files
    else:
        with path.open("rb") as stream:  # Arrow cannot open a name that is not UTF-8.
            names, files = parquet.read_schema(stream).names, [path]
    roles = assign(names, hints)
    used = [*dict.fromkeys(name for chosen in roles.values() for name in chosen)]
    require_size(sum(_unpacked(Path(file), used) for file in files))
    if path.is_dir():
        batches = dataset.to_batches(columns=used, batch_size=_BLOCK_ROWS, use_threads=False)
        return _table(batches, names, roles, hints)
    with path.open("rb") as stream:
        file = parquet.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
        batches = file.iter_batches(_BLOCK_ROWS, columns=used, use_threads=False)
        return _table(batches, names, roles, hints)


def read_arrow(table: Any, hints: Hints) -> Raw:
    """A table in memory."""
    batches = table.to_batches(_BLOCK_ROWS) if hasattr(table, "to_batches") else [table]
    return _table(batches, table.column_names, assign(table.column_names, hints), hints)


def load_table(path: Path, wanted: list[str]) -> tuple[Any, Dialect | None]:
    """All of a file that has the `wanted` columns. The cells of a CSV stay text."""
    pa = _needed("pyarrow")
    if path.is_dir() or path.suffix.lower() == ".parquet":
        return _needed("pyarrow.parquet").read_table(path), None
    require_size(path.stat().st_size)
    dialect = sniff(
        path, lambda cells: any(find(name, [*map(str.strip, cells)]) for name in wanted)
    )
    blocks = [block.filter(~_needed(_CELLS).blank(block)) for block in _blocks(path, dialect, [])]
    return pa.Table.from_batches(
        blocks, pa.schema((n, pa.string()) for n in dialect.names)
    ), dialect


def _unpacked(path: Path, names: list[str]) -> int:
    """The bytes of these columns, unpacked. Repeated values take almost none in the file."""
    with path.open("rb") as stream:
        metadata = _needed("pyarrow.parquet").read_metadata(stream)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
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
    dialect = sniff(path, partial(is_header, hints=hints))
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
    return _table(filled(), names, roles, hints, place, dialect.decimal(numeric))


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
    reading.skip_rows, reading.column_names = dialect.lines, dialect.names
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
    batches: Iterable[Any],
    names: list[str],
    roles: Roles,
    hints: Hints,
    place: Callable[[int], str] = "row {}".format,
    decimal: Decimal | None = None,
) -> Raw:
    """Only a CSV file has a `decimal` mark."""
    cells, notes, mark = _needed(_CELLS), [], "." if decimal is None else decimal
    codes: dict[str, dict[Any, int]] = {role: {} for role in LABELS}
    coders, used = coders_for(roles, hints), {}

    def convert(name: str, array: Any, role: str, above: int) -> Any:
        if hasattr(array, "field"):  # A struct.
            fields = zip(array.type.names, array.flatten(), strict=True)
            return {key: convert(f"{name}/{key}", part, role, above) for key, part in fields}
        try:
            if role in LABELS:
                return cells.labels(array, codes[role])
            if role in ("obs", "next_obs", "action") and name in coders:
                if str(array.type).startswith("dictionary") and coders[name].kind is None:
                    coders[name].declared = True
                found = cells.values(array, decimal, coders[name], flags=role != "action")
                used.update({name: coders[name]} if found.ndim == 1 else {})
                return found
            return (cells.times if role == "time" else cells.numbers)(array, mark)
        except BadCell as bad:
            raise Flaw(f"{place(above + bad.args[0])}, column {name!r}: {bad.args[1]}") from None

    def pieces() -> Iterator[Columns]:
        above = 0
        for batch in filter(len, batches):
            if not above and "time" in roles and not hints.time_column:
                with suppress(BadCell):
                    try:
                        cells.times(batch[roles["time"][0]], mark)
                    except cells.UnknownTime as bad:
                        notes.append(f"The rows keep their order, as {bad.args[1]}.")
                        del roles["time"]
            piece: Columns = {}
            for role, chosen in roles.items():
                found = {name: convert(name, batch[name], role, above) for name in chosen}
                piece |= gather({role: chosen}, found.__getitem__)
            yield piece
            above += len(batch)

    columns = join(pieces())
    _needed("pyarrow").default_memory_pool().release_unused()
    return Raw(columns, notes=remarks(names, roles) + notes, coders=used, place=place)


def _needed(module: str) -> ModuleType:
    return extra(module, "data", "reading CSV or Parquet")
