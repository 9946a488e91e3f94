"""The form that every format is read into, before anything is checked."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gymnasium import Space

from fdiv_torch._memory import memory_size
from fdiv_torch.data.log import ActionKind
from fdiv_torch.spaces.schema import Field
from fdiv_torch.spaces.structure import Path

LIMIT = 16 * 2**30  # Bytes, unpacked.
_ROWS = 2**12  # So many at a time stay in the cache.


class Flaw(Exception):
    """Something in a log cannot be used. `read_log` says in which file."""


@dataclass
class Column:
    """(N, ...) values, under one name or under a name for each entry of a row."""

    names: list[str]
    values: np.ndarray

    def name(self, entry: int) -> str:
        """Of an entry of a flattened row."""
        if len(self.names) > 1 or self.values[0].size == 1:
            return self.names[entry]
        return f"{self.names[0]}[{entry}]"

    def __str__(self) -> str:
        return listed(self.names)


Columns = dict[Path, Column]  # Each under its role, and then its path if the role has parts.


@dataclass
class Raw:
    """Aligned columns in the order of the file. Their arrays may be changed in place.

    Attributes:
        spaces, kind: what the file declares.
        notes: what the user should know of how it was read.
        fields: of the observations and actions that were single columns, by their names.
        place: the words for a row's position in the file.
    """

    columns: Columns
    spaces: tuple[Space, Space] | None = None
    kind: ActionKind = "auto"
    notes: list[str] = field(default_factory=list)
    fields: dict[str, Field] = field(default_factory=dict)
    place: Callable[[int], str] = "row {}".format

    def __len__(self) -> int:
        return len(self.columns["reward",].values)

    def get(self, role: str) -> Any:
        """The values of a role that has no parts, or None."""
        return self.columns[role,].values if (role,) in self.columns else None

    def parts(self, role: str) -> Columns:
        return {key[1:]: column for key, column in self.columns.items() if key[0] == role}

    def refuse(self, column: Column, wrong: np.ndarray, why: str) -> None:
        """Raise at the first true entry of `wrong`, with its value for the {} in `why`."""
        if wrong.any():
            row, entry = divmod(int(wrong.argmax()), wrong[0].size)
            why = why.replace("{}", str(np.ravel(column.values[row])[entry]), 1)
            raise Flaw(f"{self.place(row)}, column {column.name(entry)!r}: {why}")


def listed(names: Iterable[Any], most: int = 8) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 1], "...", shown[-1]])


def branches(tree: Any, path: Path = ()) -> dict[Path, Any]:
    """What is inside any nesting of mappings and tuples of arrays, each under its path."""
    nested = isinstance(tree, tuple) and all(
        isinstance(part, Mapping | tuple) or getattr(part, "ndim", 0) for part in tree
    )
    if not nested and not isinstance(tree, Mapping):
        return {path: tree}
    inner = enumerate(tree) if nested else tree.items()
    return {k: v for key, part in inner for k, v in branches(part, (*path, key)).items()}


def require_size(size: Any) -> None:
    """Refuse more bytes than LIMIT, or than a third of the memory. Arrays may stand for theirs."""
    if not isinstance(size, int):
        size = sum(leaf.nbytes for leaf in branches(size).values())
    limit = min(LIMIT, memory_size() // 3)
    if size > limit:
        past = f"past the limit of {limit / 2**30:.1f} GiB"
        raise Flaw(f"it unpacks to {size / 2**30:,.1f} GiB or more, {past}; use a part of it")


def require_rows(columns: Iterable[Column], where: str = "") -> None:
    """Refuse columns of unequal lengths."""
    first, *others = columns
    for column in others:
        if len(column.values) != len(first.values):
            rows = f"{len(column.values):,} rows, but {first} has {len(first.values):,}"
            raise Flaw(f"{where}column {column} has {rows}")


def gather(roles: Mapping[str, list[str]], fetch: Callable, copy: bool = False) -> Columns:
    """The columns of each role. One name may hold a tree, and many are set side by side."""
    columns: Columns = {}
    for role, names in roles.items():
        leaves = (leaf for name in names for leaf in branches(fetch(name), (name,)).items())
        found = {path: _column(path, leaf, copy and len(names) == 1) for path, leaf in leaves}
        if not found:
            raise Flaw(f"column {names[0]!r} is empty")
        if len(names) == 1:
            columns |= {(role, *path[1:]): column for path, column in found.items()}
            continue
        require_rows(parts := found.values())
        flat = [part.values.reshape(len(part.values), -1) for part in parts]
        entries = [part.name(entry) for part in parts for entry in range(part.values[0].size)]
        values = np.empty((len(flat[0]), len(entries)), np.result_type(*{x.dtype for x in flat}))
        for start in range(0, len(values), _ROWS):
            np.concatenate([x[start : start + _ROWS] for x in flat], 1, values[start:][:_ROWS])
        columns[role,] = Column(entries, values)
    return columns


def by_episode(episodes: Iterable[Columns]) -> Raw:
    """A log whose file has an entry for each episode. Rows are counted from its start."""
    if not (pieces := [*episodes]):
        raise Flaw("it has no rows")
    for index, piece in enumerate(pieces):
        require_rows(piece.values(), f"episode {index}: ")
    lengths = [len(piece["reward",].values) for piece in pieces]
    episode = np.repeat(np.arange(len(pieces), dtype=np.int32), lengths)
    raw = Raw({("episode",): Column(["episode"], episode)})
    for key, first in [*pieces[0].items()]:
        raw.columns[key] = Column(first.names, np.concatenate([x.pop(key).values for x in pieces]))
    raw.place = lambda row: f"episode {episode[row]}, row {row - sum(lengths[: episode[row]])}"
    return raw


def array_of(given: Any) -> np.ndarray:
    """Also of tensors."""
    if isinstance(given, torch.Tensor):
        return (given.float() if given.dtype == torch.bfloat16 else given).numpy(force=True)
    if isinstance(given, list) and given and isinstance(given[0], torch.Tensor):
        return np.array([*map(array_of, given)])
    return np.asarray(given)


def _column(path: Path, given: Any, copy: bool) -> Column:
    name = "/".join(map(str, path))
    try:
        values = array_of(given)
    except ValueError:
        shapes = [np.shape(np.asarray(row, object)) for row in given]
        row = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), 0)
        raise Flaw(f"row {row}, column {name!r}: the rows differ in shape") from None
    if values.ndim == 0 or values.size == 0:
        raise Flaw(f"column {name!r} has no rows")
    values = np.array(values.tolist()) if values.dtype == object else values
    if values.dtype.kind not in "biuf":
        cells = np.asarray(given, object).reshape(len(values), -1)
        odd = (at for at, cell in np.ndenumerate(cells) if not isinstance(cell, int | float))
        at = next(odd, (0, 0))
        raise Flaw(f"row {at[0]}, column {name!r}: {cells[at]!r:.40} is not a number")
    # Native byte order, and floats that PyTorch computes with.
    real = np.float32 if values.itemsize <= 4 else np.float64
    dtype = real if values.dtype.kind == "f" else values.dtype.newbyteorder("=")
    return Column([name], values.astype(dtype, "C", copy=copy))
