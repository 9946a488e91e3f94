"""The form that every format is read into, before anything is checked."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import Space

from fdiv_torch._memory import memory_size
from fdiv_torch.data.coding import Coder
from fdiv_torch.data.log import ActionKind
from fdiv_torch.spaces.structure import Path

LIMIT = 16 * 2**30  # Bytes, unpacked.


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
        coders: of the observations and actions that were single columns, by their names.
        place: the words for a row's position in the file.
    """

    columns: Columns
    spaces: tuple[Space, Space] | None = None
    kind: ActionKind = "auto"
    notes: list[str] = field(default_factory=list)
    coders: dict[str, Coder] = field(default_factory=dict)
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


def require_size(size: int) -> None:
    """Refuse a log of more bytes than LIMIT, or than a third of this machine's memory."""
    limit = min(LIMIT, memory_size() // 3)
    if size > limit:
        raise Flaw(
            f"it unpacks to {size / 2**30:,.1f} GiB or more, past the limit of "
            f"{limit / 2**30:.1f} GiB; use a part of it"
        )


def join(pieces: Iterable[Columns]) -> Columns:
    """Pieces of a log, one below another. The arrays grow in place, so no row is held twice."""
    joined: Columns = {}
    size = 0
    for piece in pieces:
        size += sum(column.values.nbytes for column in piece.values())
        require_size(size)
        if not joined:
            joined = {key: Column(new.names, new.values.copy()) for key, new in piece.items()}
            continue
        for key, column in joined.items():
            old, new = column.values, piece[key].values
            rows = len(old)
            if old.shape[1:] != new.shape[1:]:
                shapes = f"the shape changes from {old.shape[1:]} to {new.shape[1:]}"
                raise Flaw(f"row {rows}, column {column}: {shapes}")
            column.values = old.astype(np.result_type(old, new), copy=False)
            column.values.resize((rows + len(new), *new.shape[1:]), refcheck=False)
            column.values[rows:] = new
    if not joined:
        raise Flaw("it has no rows")
    return joined
