"""Arrow tables, Parquet files and CSV files. This module needs PyArrow."""

import re
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from fdiv_torch.data.coding import Distinct
from fdiv_torch.data.dialect import Dialect
from fdiv_torch.data.log import VERSION
from fdiv_torch.data.raw import Flaw, require_size
from fdiv_torch.data.tables import Table

_BLOCK_BYTES, _BLOCK_ROWS = 2**20, 2**14
_WIDE = ("INT64", "DOUBLE")
_EMPTY = pa.array(["", "NA", "NULL", "null"])
_SURELY_DECIMAL = r"\.(\d{1,2}|\d{4,})\b|\b(0|\d{4,})\.\d"  # Unlike 12.500.
_TYPES = pa.int64(), pa.float64(), pa.timestamp("ns"), pa.timestamp("ns", "UTC")


class ArrowTable(Table):
    """A table or a record batch."""

    def __init__(self, table: Any, version: int = VERSION) -> None:
        super().__init__({}, version, lent=False)
        self._table, self.names = pa.table(table), table.schema.names
        self.categorical = {x.name for x in table.schema if pa.types.is_dictionary(x.type)}

    def load(self) -> Any:
        """All columns, as an Arrow table. The file is not read again."""
        self._table = pa.Table.from_batches([*self._blocks(self.names)], self._table.schema)
        return self._table

    def read(self, names: Collection[str], labels: Collection[str] = ()) -> dict[str, Any]:
        """Plain numbers are converted block by block, as their text takes more memory."""
        pieces, rows = {name: list[Any]() for name in names}, 0
        for block in self._table.to_batches() if len(self._table) else self._blocks([*names]):
            require_size(4 * len(names) * (rows := rows + len(block)))
            for name, parts in pieces.items() if len(block) else ():
                other = name in labels or (parts and isinstance(parts[-1], pa.Array))
                parts.append(block[name] if other else self._plain(name, block[name]))
        kinds = {name: {*map(_kind, parts)} for name, parts in pieces.items()}
        mixed = [name for name in names if len(kinds[name]) > 1]
        self.forms = {name: form for name, form in self.forms.items() if name not in mixed}
        found = self.read(mixed, mixed) if mixed else {}
        for name in (name for name in names if name not in mixed):
            if kinds[name] - {"cells"}:
                found[name] = np.concatenate(pieces.pop(name))
            else:
                found[name] = self._cells(
                    pa.chunked_array(pieces.pop(name), self._table[name].type)
                )
            pa.default_memory_pool().release_unused()
        return found

    def _blocks(self, names: list[str]) -> Iterator[Any]:
        return iter(self._table.to_batches())

    def _plain(self, name: str, cells: Any) -> Any:
        plain = re.match("u?int|(half)?float|double|date|timestamp|duration", str(cells.type))
        return cells.to_numpy(zero_copy_only=False).copy() if plain else cells

    def _cells(self, column: Any) -> Any:
        """Lists become further axes, and structs dicts."""
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        if pa.types.is_struct(column.type):
            return dict(zip(column.type.names, map(self._cells, column.flatten()), strict=True))
        if hasattr(column, "to_numpy_ndarray"):
            return column.to_numpy_ndarray().copy()
        if hasattr(column, "value_lengths"):
            flat, widths = self._cells(column.flatten()), column.value_lengths().unique()
            even = len(widths) == 1 and isinstance(flat, np.ndarray) and flat.size
            return flat.reshape(len(column), -1, *flat.shape[1:]) if even else column.to_pylist()
        if isinstance(column, pa.ExtensionArray):
            return Distinct.of(_objects(column))
        if pa.types.is_decimal(column.type) and column.type.scale > 0:
            # Arrow's own cast, which was used before version 4, makes 19.99 19.990000000000002.
            column = (column.cast(pa.string()) if self.version > 3 else column).cast(pa.float64())
        if re.match("u?int|(half)?float|double|bool", str(column.type)) and not column.null_count:
            return column.to_numpy(zero_copy_only=False).copy()
        coded = column.dictionary_encode(null_encoding="encode")
        return Distinct(coded.dictionary.to_pylist(), coded.indices.to_numpy())


class Parquet(ArrowTable):
    """A file, or a folder of parts."""

    def __init__(self, path: Path, version: int) -> None:
        self._parts = _parts(path, version) if path.is_dir() else None
        self._files = [*map(Path, self._parts.files)] if self._parts else [path]
        if not self._files:
            raise Flaw("the folder has no Parquet files")
        with self._files[0].open("rb") as file:  # Arrow cannot open a name that is not UTF-8.
            schema = self._parts.schema if self._parts else pq.read_schema(file)
        if any(b"pandas." in b"".join((x.metadata or {}).values()) for x in schema):
            with suppress(ImportError):  # It tells Arrow of types such as Period.
                import_module("pandas.core.arrays.arrow.extension_types")
        super().__init__(pa.Table.from_batches([], schema), version)

    def _blocks(self, names: list[str]) -> Iterator[Any]:
        require_size(sum(_unpacked(file, names) for file in self._files))
        if self._parts:
            yield from self._parts.to_batches(columns=names, use_threads=False)
            return
        with self._files[0].open("rb") as stream:
            file = pq.ParquetFile(stream, buffer_size=2**16, pre_buffer=False)
            yield from file.iter_batches(_BLOCK_ROWS, columns=names, use_threads=False)


class Csv(ArrowTable):
    """Every cell is read as text, since a type guessed from one block may not suit the next."""

    keep_blank = False  # Whether a row of empty cells is a row of the table.

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool]) -> None:
        require_size(path.stat().st_size)
        self._dialect = dialect = Dialect(path, is_header)
        super().__init__(pa.schema((x, pa.string()) for x in dialect.names).empty_table())
        self.delimiter, self.sample = dialect.delimiter, dialect.sample

    def place(self, row: int) -> str:
        """As a spreadsheet numbers it."""
        filled = (n for n, cells in self._dialect.records() if self.keep_blank or any(cells))
        return f"row {next(islice(filled, row, None), '?')}"

    def _blocks(self, names: list[str]) -> Iterator[Any]:
        dialect, wrapped = self._dialect, False
        reading = arrow_csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES)
        reading.skip_rows, reading.column_names = dialect.lines, self.names
        parsing = arrow_csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False)
        reading.encoding, parsing.delimiter = dialect.encoding, self.delimiter
        blank = f"{self.delimiter} \t"
        parsing.invalid_row_handler = lambda row: "error" if row.text.strip(blank) else "skip"
        types = arrow_csv.ConvertOptions(check_utf8=False, column_types=self._table.schema)
        try:
            with dialect.path.open("rb") as file:
                for block in arrow_csv.open_csv(file, reading, parsing, types):
                    texts = (np.frombuffer(x.buffers()[2] or b"", np.uint8) for x in block.columns)
                    wrapped = wrapped or any(text.min(initial=32) <= ord("\r") for text in texts)
                    yield block if self.keep_blank else _without_blank_rows(block)
        except ValueError:
            deque(dialect.records(), 0)  # This finds the row to blame.
            raise
        deque(dialect.records() if wrapped else (), 0)

    def _plain(self, name: str, text: Any) -> Any:
        """A block's numbers or ISO times, if there is no other way to read them. Else its text."""
        short = (pc.min(pc.binary_length(text)).as_py() or 0) <= 4
        cells = pc.if_else(pc.is_in(text, _EMPTY), None, text) if short else text
        commas = pc.match_substring(cells[:16], ",").true_count
        if commas := commas and not pc.match_substring(cells, ".").true_count:
            cells = pc.replace_substring(cells, ",", ".")
        for kind in _TYPES:
            with suppress(pa.ArrowInvalid):
                cells[:16].cast(kind)  # A cast that fails does so slowly, for every cell.
                found = cells.cast(kind).to_numpy(zero_copy_only=False)
                if kind == pa.int64():
                    padded = pc.and_(pc.starts_with(cells, "0"), pc.not_equal(cells, "0"))
                    return text if padded.true_count else found
                sure = (pc.match_substring_regex(x, _SURELY_DECIMAL) for x in (cells[:16], cells))
                if kind != pa.float64() or any(x.true_count for x in sure):
                    self.forms |= {name: ","} if commas else {}
                    return found
        return text


def write(table: Any, file: Any, suffix: str) -> None:
    """As Parquet, or as CSV, in which lists, bytes, UUIDs and the like become text."""
    if suffix == ".parquet":
        return pq.write_table(table, file)
    for place, column in enumerate(table.columns):
        if re.search("<|binary|view|duration", str(column.type)):
            text = pa.array([x if x is None else str(x) for x in _objects(column)], pa.string())
            table = table.set_column(place, table.column_names[place], text)
    arrow_csv.write_csv(table, file)


def _objects(column: Any) -> list[Any]:
    """The cells as Python has them, or pandas for types of its own."""
    pandas = getattr(column.type, "extension_name", "").startswith("pandas.")
    return column.to_pandas().tolist() if pandas else column.to_pylist()


def _kind(piece: Any) -> str:
    return "cells" if isinstance(piece, pa.Array) else "M" if piece.dtype.kind == "M" else "number"


def _without_blank_rows(block: Any) -> Any:
    blank = np.ones(len(block), bool)
    for cells in block.columns:
        if blank.any():
            blank &= pc.equal(pc.ascii_trim_whitespace(cells), "").to_numpy(zero_copy_only=False)
    return block.filter(~blank) if blank.any() else block


def _parts(folder: Path, version: int) -> Any:
    """In the order of the numbers in their names, with types that suit all of them."""
    dataset = import_module("pyarrow.dataset").dataset  # It is slow to import.
    parts = dataset(folder, format="parquet", partitioning="hive")
    if version < 4:
        return parts
    schemas = [parts.schema, *(part.physical_schema for part in parts.get_fragments())]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    files = sorted(parts.files, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(40), name))
    return dataset(files, schema, "parquet", partitioning="hive", partition_base_dir=str(folder))


def _unpacked(path: Path, names: list[str]) -> int:
    """The bytes of these columns, unpacked. Repeated values take almost none in the file."""
    with path.open("rb") as file:
        metadata = pq.read_metadata(file)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(place) for group in groups for place in range(group.num_columns))
    starts = tuple(f"{name}." for name in names)
    return sum(
        max(c.total_uncompressed_size, c.num_values * (8 if c.physical_type in _WIDE else 4))
        for c in chunks
        if f"{c.path_in_schema}.".startswith(starts)
    )
