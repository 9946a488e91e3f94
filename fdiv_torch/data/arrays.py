"""Logs that are named arrays: dicts, Transitions and NPZ files."""

import math
import zipfile
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fdiv_torch.data.coding import BadCell, Coder, Kind
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import Roles, assign, categorical, find, remarks
from fdiv_torch.data.raw import Column, Columns, Flaw, Raw, branches, require_size
from fdiv_torch.spaces.schema import Field
from fdiv_torch.transitions import Transitions

LABELS = ("episode", "copy", "unit")  # Roles whose values only need to differ.


def gather(roles: Roles, fetch: Callable[[str], Any]) -> Columns:
    """The columns of each role. One name may hold a tree, and many are set side by side."""
    columns: Columns = {}
    for role, names in roles.items():
        found = {
            path: _column("/".join(map(str, (name, *path[1:]))), leaf, role)
            for name in names
            for path, leaf in branches(fetch(name), (name,)).items()
        }
        if not found:
            raise Flaw(f"column {names[0]!r} is empty")
        if len(names) == 1:
            columns |= {(role, *path[1:]): column for path, column in found.items()}
            continue
        parts = list(found.values())
        require_rows(parts)
        flat = [part.values.reshape(len(part.values), -1) for part in parts]
        entries = [part.name(entry) for part in parts for entry in range(part.values[0].size)]
        columns[role,] = Column(entries, np.concatenate(flat, 1))
    return columns


def coders_for(roles: Roles, hints: Hints, labelled: Iterable[str] = ()) -> dict[str, Coder]:
    """For the observations, their successors and the actions. The `labelled` are categorical."""
    declared = {*labelled, *categorical(roles, hints)}
    coders = {name: Coder(name in declared) for name in roles["obs"] + roles["action"]}
    fields = hints.schema.observations + hints.schema.actions if hints.schema else []
    for column in fields:
        for name in find(column.name, [*coders])[:1]:
            coders[name] = Coder(kind=kind_for(column))
    later = zip(roles.get("next_obs", []), roles["obs"], strict=False)
    return coders | {name: coders[now] for name, now in later}


def kind_for(column: Field) -> Kind:
    """How to read the cells of a field."""
    return "text" if column.indexed else "date" if column.kind == "date" else "number"


def require_rows(columns: list[Column]) -> None:
    """Refuse columns of unequal lengths."""
    first, *others = columns
    for column in others:
        if len(column.values) != len(first.values):
            rows = f"{len(column.values):,} rows, but {first} has {len(first.values):,}"
            raise Flaw(f"column {column} has {rows}")


def _column(name: str, given: Any, role: str) -> Column:
    try:
        values = np.asarray(_untensored(given))
    except ValueError:
        shapes = [np.shape(np.asarray(row, object)) for row in given]
        row = next((row for row, shape in enumerate(shapes) if shape != shapes[0]), 0)
        raise Flaw(f"row {row}, column {name!r}: the rows differ in shape") from None
    if values.ndim == 0 or values.size == 0:
        raise Flaw(f"column {name!r} has no rows")
    if values.dtype.kind == "O":
        values = np.array(values.tolist())
    if role in LABELS and values.dtype.kind in "US":
        values = np.unique(values, return_inverse=True)[1]
    if role == "time" and values.dtype.kind in "Mm":
        values = values.astype(np.int64)
    if values.dtype.kind not in "biuf":
        cells = np.asarray(given, object).reshape(len(values), -1)
        odd = (at for at, cell in np.ndenumerate(cells) if not isinstance(cell, int | float))
        at = next(odd, (0, 0))
        raise Flaw(f"row {at[0]}, column {name!r}: {cells[at]!r:.40} is not a number")
    # Native byte order, and floats that PyTorch computes with.
    real = np.float32 if values.itemsize <= 4 else np.float64
    dtype = real if values.dtype.kind == "f" else values.dtype.newbyteorder("=")
    return Column([name], np.ascontiguousarray(values, dtype))


def _untensored(given: Any) -> Any:
    if isinstance(given, torch.Tensor):
        return (given.float() if given.dtype == torch.bfloat16 else given).numpy(force=True)
    if isinstance(given, list) and given and isinstance(given[0], torch.Tensor):
        return [_untensored(row) for row in given]
    return given


def read_mapping(arrays: Mapping[Any, Any], hints: Hints) -> Raw:
    """A log in memory. It is copied."""
    named = {str(name): value for name, value in arrays.items() if value is not None}
    roles = assign(list(named), hints)
    for name in ("weight", "group", "target", "start_obs", "start_weight"):
        if name in named and not hints.obs_columns and not any(name in r for r in roles.values()):
            fix = "leave it out" + ", or give --weight-column" * (name == "weight")
            raise Flaw(f"learning from a log cannot honour {name!r} unasked; {fix}")
    raw = read_columns(list(named), named.__getitem__, roles, coders_for(roles, hints))
    return copied(raw)


def copied(raw: Raw) -> Raw:
    """With arrays of its own, which may be changed in place."""
    for column in raw.columns.values():
        column.values = column.values.copy()
    return raw


def read_columns(
    names: list[str], fetch: Callable[[str], Any], roles: Roles, coders: dict[str, Coder]
) -> Raw:
    """Named arrays, of which the flat ones may hold text, dates and empty cells."""
    used: dict[str, Coder] = {}

    def coded(name: str, role: str) -> Any:
        cells = _flat(given := fetch(name))
        try:
            if cells is None:
                return given
            if role in ("obs", "next_obs", "action"):
                return used.setdefault(name, coders[name])(cells)
            if role in (*LABELS, "time") and cells.dtype.kind in "OUS":
                return Coder(declared=role in LABELS, kind=None if role in LABELS else "date")(
                    cells
                )
            return Coder()(cells) if role == "time" and cells.dtype.kind in "Mm" else cells
        except BadCell as bad:
            raise Flaw(f"row {bad.args[0]}, column {name!r}: {bad.args[1]}") from None

    columns: Columns = {}
    for role, chosen in roles.items():
        columns |= gather({role: chosen}, partial(coded, role=role))
    return Raw(columns, notes=remarks(names, roles), coders=used)


def _flat(given: Any) -> np.ndarray | None:
    """A column with one cell in each row, as an array. Any other gives None."""
    if isinstance(given, Mapping) or len(branches(given)) > 1:
        return None
    try:
        cells = np.asarray(_untensored(given))
    except ValueError:
        return None
    if cells.dtype.kind == "U" and isinstance(given, list | tuple):
        cells = np.array(given, object)  # NumPy would spell a NaN among text as "nan".
    nested = cells.dtype.kind == "O" and cells.size and np.ndim(cells.flat[0])
    return cells if cells.ndim == 1 and cells.size and not nested else None


def read_transitions(batch: Transitions, hints: Hints) -> Raw:
    fields = {name: getattr(batch, name) for name in Transitions.__dataclass_fields__}
    arrays = {name: fields[name] for name in fields.keys() - {"stride", "pairs", "starts"}}
    for flag in ("terminated", "truncated"):
        if arrays[flag] is None:
            arrays[flag] = np.zeros(len(batch), bool)
    if batch.stride > 1:
        arrays["env"] = np.arange(len(batch)) % batch.stride
    return Raw(read_mapping(arrays, hints).columns)


def read_npz(path: Path, hints: Hints) -> Raw:
    """Keys such as obs/goal are the parts of a dict."""
    with zipfile.ZipFile(path) as archive:
        tree: dict[str, dict[str, str]] = {}
        for member in archive.namelist():
            if not member.endswith(".npy"):
                raise Flaw(f"it is a zip file, but no NPZ: it holds {member!r}")
            name, _, part = member.removesuffix(".npy").partition("/")
            tree.setdefault(name, {})[part] = member
        if {"acts", "indices", "terminal"} <= tree.keys():
            raise Flaw(
                "it has the imitation library's layout, with episodes split by 'indices'; save "
                "arrays that have one row for each step, with a column 'episode'"
            )
        roles = assign(list(tree), hints)
        used = [m for names in roles.values() for name in names for m in tree[name].values()]
        require_size(sum(_unpacked(archive, member) for member in used))

        def fetch(name: str) -> Any:
            parts = {part: _load(archive, member) for part, member in tree[name].items()}
            return parts.get("", parts)

        return read_columns(list(tree), fetch, roles, coders_for(roles, hints))


def _unpacked(archive: zipfile.ZipFile, member: str) -> int:
    """The bytes that an array's header asks for."""
    npy = np.lib.format
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise Flaw(f"column {member[:-4]!r} is pickled, which is never read; save it as numbers")
    return abs(math.prod(shape)) * dtype.itemsize


def _load(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
