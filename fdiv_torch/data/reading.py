"""From any log to one `Log`."""

import hashlib
import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.data.coding import Distinct
from fdiv_torch.data.endings import Endings, find_endings
from fdiv_torch.data.fields import find_fields, is_flag
from fdiv_torch.data.fitting import fit
from fdiv_torch.data.hdf5 import read_hdf5
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.minari_sets import read_minari
from fdiv_torch.data.names import assign, is_header
from fdiv_torch.data.npz import arrays_in
from fdiv_torch.data.pairing import pair
from fdiv_torch.data.raw import Flaw, Raw, listed, require_rows
from fdiv_torch.data.table_logs import read_table
from fdiv_torch.data.tables import Table, in_file, in_memory
from fdiv_torch.data.value_checks import check
from fdiv_torch.data.weights import weighted_rows
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import describe_both
from fdiv_torch.transitions import Transitions

Source = str | os.PathLike[str] | Mapping[str, Any] | Transitions | Any  # Or a table.

_UNASKED = {"weight", "group", "target", "start_obs", "start_weight"}  # Fields of a Transitions.


def read_log(source: Source, hints: Hints) -> Log:
    """Read, check and describe a file, a Minari data set, a table, arrays or a `Transitions`."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "data"
    name = name.encode(errors="replace").decode()  # A file's name may be any bytes.
    try:
        return _understand(name, _read(source, hints), hints)
    except Flaw as flaw:
        raise RunError(_one_line(f"{name}: {flaw}")) from None


def _read(source: Source, hints: Hints) -> Raw:
    if not isinstance(source, str | os.PathLike):
        return _read_memory(source, hints)
    try:
        return _read_path(Path(source).expanduser(), hints)
    except (RunError, Flaw):
        raise
    except Exception as error:  # A damaged file makes the libraries raise nearly anything.
        raise Flaw(f"it cannot be read: {type(error).__name__}: {error!s:.200}") from error


def _read_path(path: Path, hints: Hints) -> Raw:
    start, suffix = b"PAR1", path.suffix.lower()
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(4)
    elif any(path.glob("**/metadata.json")) or not any(path.rglob("*.parquet")):
        return read_minari(path, hints)
    if start == b"\x89HDF" or suffix in (".h5", ".hdf5"):
        return read_hdf5(path, hints)
    if start == b"PK\x03\x04" or suffix == ".npz":
        with zipfile.ZipFile(path) as archive:
            return read_table(Table(arrays_in(archive), lent=False), hints)
    if start != b"PAR1" and suffix not in (".csv", ".tsv", ".txt", ".parquet"):
        raise Flaw("its format is not known; use CSV, Parquet, NPZ, HDF5 or a Minari folder")
    return read_table(in_file(path, lambda cells: is_header(cells, hints), hints.version), hints)


def _read_memory(source: Any, hints: Hints) -> Raw:
    if isinstance(source, Transitions):
        unset = dict.fromkeys(("terminated", "truncated"), np.zeros(len(source), bool))
        names = Transitions.__dataclass_fields__.keys() - {"stride", "pairs", "starts"}
        arrays: dict = unset | {
            name: x for name in names if (x := getattr(source, name)) is not None
        }
        arrays["env"] = np.arange(len(source)) % source.stride if source.stride > 1 else None
        return Raw(_read_memory(arrays, hints).columns)
    if (table := in_memory(source, hints.version)) is None:
        kinds = "a path, a DataFrame, an Arrow table, a dict of arrays or a Transitions"
        raise Flaw(f"give {kinds}, not a {type(source).__name__}")
    if isinstance(source, Mapping) and not hints.obs_columns:
        for name in (_UNASKED & {*table.names}).difference(*assign(table.names, hints).values()):
            fix = "leave it out" + ", or give --weight-column" * (name == "weight")
            raise Flaw(f"learning from a log cannot honour {name!r} unasked; {fix}")
    return read_table(table, hints)


def _understand(name: str, raw: Raw, hints: Hints) -> Log:
    require_rows(raw.columns.values())
    schema = find_fields(raw, hints)
    check(raw)
    observations, actions, schema = fit(raw, hints, schema)
    endings = find_endings(raw, hints)
    facts, lines = _overview(name, raw, endings)
    batch, kept = pair(raw, endings, Actions(actions, schema)), np.flatnonzero(~endings.lost)
    no_estimate, propensity, unit = "", raw.get("propensity"), raw.get("unit")
    if raw.get("weight") is not None:
        rows, weight, no_estimate = weighted_rows(batch, raw.get("weight")[kept], raw.notes)
        batch, kept = batch.select(rows, weight), kept[rows.numpy()]
    if propensity is not None:
        propensity = torch.from_numpy(propensity[kept]).double()
    if unit is not None:
        unit = torch.from_numpy(Distinct.of_array(unit[kept]).index)
        raw.notes.append(f"The rows belong to {int(unit.max()) + 1:,} units.")
    origin = "given" if hints.spaces else "declared by the file" if raw.spaces else "guessed"
    lines += [f"Observations ({origin}): {observations}", f"Actions ({origin}): {actions}"]
    text = "\n".join(map(_one_line, [*lines, *_kinds(schema), *raw.notes]))
    spaces, cut = (observations, actions), bool((endings.lost & endings.ends).any())
    digest = _fingerprint(batch, describe_both(*spaces), schema, propensity, unit)
    return Log(*spaces, batch, text, facts, digest, schema, propensity, unit, cut, no_estimate)


def _overview(name: str, raw: Raw, endings: Endings) -> tuple[dict[str, Any], list[str]]:
    """The facts of all rows, and their lines in the description."""
    rows, episodes, terminations = len(raw), int(endings.ends.sum()), endings.terminated.sum()
    mean = float(raw.get("reward").sum(dtype=np.float64)) / episodes
    if (weights := raw.get("weight")) is not None:
        mean = float(raw.get("reward") @ weights.astype(float) / weights[endings.ends].sum())
    facts = {"rows": rows, "episodes": episodes, "mean_return": mean}
    start = f"{name}: {rows:,} rows"
    if terminations == rows:
        return facts, [f"{start}, each a decision of its own, with a mean reward of {mean:,.5g}."]
    ends = f"{terminations:,} episodes terminate, and {episodes - terminations:,} are cut off."
    return facts, [f"{start} in {episodes:,} episodes, with a mean return of {mean:,.5g}.", ends]


def _kinds(schema: Schema) -> Iterator[str]:
    """A line for each column that is no plain number."""
    for field in schema.observations + [f for f in schema.actions if f.indexed or f.kind == "list"]:
        if field.kind == "date":
            yield f"{field.name!r} has dates."
        elif field.kind in ("category", "list"):
            yield f"{field.name!r} has {len(field.labels):,} labels: {listed(field.labels)}."


def _fingerprint(batch: Transitions, spaces: list, schema: Schema, *more: Tensor | None) -> str:
    texts = [f.labels for f in schema.observations + schema.actions if f.indexed and not is_flag(f)]
    digest = hashlib.sha256((repr(spaces) + "".join(map(ascii, texts))).encode())
    extras = [column for column in (batch.weight, *more) if column is not None]
    flags: Any = batch.terminated, batch.truncated
    for values in (*batch.obs, *batch.next_obs, batch.action, batch.reward, *flags, *extras):
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()


def _one_line(text: str) -> str:
    """NumPy breaks the bounds of a space over many lines."""
    return re.sub(r"\s*\n\s*", " ", text)
