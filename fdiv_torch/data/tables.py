"""Named columns, from any source, in one form."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from fdiv_torch._imports import extra
from fdiv_torch.data.coding import cells_of
from fdiv_torch.data.log import VERSION
from fdiv_torch.data.raw import Flaw, branches, require_size


class Table:
    """Columns in memory, under the rules of a `version` of reading. Files have subclasses.

    Attributes:
        categorical: the columns whose type says that they are.
        delimiter, sample: a CSV file's, and the cells of its first rows.
        forms: the decimal mark or the order of dates, of each column that has shown or needed one.
        lent: whether the arrays are the user's. Else they are still in a file.
    """

    delimiter = ""
    sample: Collection[str] = ()

    def __init__(self, columns: Mapping, version: int = VERSION, lent: bool = True) -> None:
        self.columns = {str(name): cells for name, cells in columns.items() if cells is not None}
        self.names, self.version, self.lent = list(self.columns), version, lent
        self.forms: dict[str, str] = {}
        types = {name: str(getattr(self.columns[name], "dtype", "")).lower() for name in self.names}
        self.categorical = {name for name in types if types[name].startswith(("categor", "enum"))}

    def read(self, names: Collection[str], labels: Collection[str] = ()) -> dict[str, Any]:
        """Each column as `cells_of` gives it. Those named in `labels` lose no digit to a float."""
        columns = {name: self.columns[name] for name in names}
        if not self.lent:
            require_size(columns)
        series = [(at[0], x.index) for at, x in branches(columns).items() if hasattr(x, "iloc")]
        for name, index in series if self.version > 3 else ():
            if not index.equals(series[0][1]):
                raise Flaw(
                    f"the Series {name!r} has another index than {series[0][0]!r}; put them in a "
                    "DataFrame to match rows by it, or give arrays to match them by their order"
                )
        return {name: cells_of(column) for name, column in columns.items()}

    def place(self, row: int) -> str:
        """The words for a row's position."""
        return f"row {row}"


def in_memory(source: Any, version: int = VERSION) -> Table | None:
    """A dict of columns, a list of dicts, a DataFrame or an Arrow table. Else None."""
    if isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        keys = dict.fromkeys(key for row in source for key in row)
        source = {key: [row.get(key) for row in source] for key in keys}
    if isinstance(source, Mapping):
        return Table(source, version)
    if hasattr(source, "column_names") and hasattr(source, "schema"):
        return _arrow_tables().ArrowTable(source, version)
    if not (hasattr(type(source), "columns") and hasattr(source, "to_numpy")):
        return None
    levels = source.index.names if hasattr(source, "iloc") and version > 3 else ()
    index = {name: source.index.get_level_values(name) for name in levels if name is not None}
    table = Table(index | {key: source[key] for key in source.columns})
    table.names = [str(key) for key in (*(x for x in index if x not in source), *source.columns)]
    return table


def in_file(path: Path, is_header: Callable[[list[str]], bool], version: int = VERSION) -> Any:
    """A folder, or a file that begins or is named so, is Parquet. Any other is CSV."""
    if not path.is_dir() and path.suffix.lower() != ".parquet":
        with path.open("rb") as file:
            if file.read(4) != b"PAR1":
                return _arrow_tables().Csv(path, is_header)
    return _arrow_tables().Parquet(path, version)


def _arrow_tables() -> Any:
    extra("pyarrow.csv", "data", "reading CSV or Parquet")
    return extra("fdiv_torch.data.arrow_tables", "data", "reading CSV or Parquet")
