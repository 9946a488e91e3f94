"""From any log to one `Log`."""

import csv
import hashlib
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.data.arrays import read_mapping, read_npz, read_transitions, require_rows
from fdiv_torch.data.csv_parquet import read_arrow, read_csv, read_parquet
from fdiv_torch.data.endings import find_endings
from fdiv_torch.data.fields import is_flag, settle_labels
from fdiv_torch.data.fitting import fit
from fdiv_torch.data.frames import is_arrow, is_frame, read_frame
from fdiv_torch.data.hdf5 import read_hdf5
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.minari_sets import read_minari
from fdiv_torch.data.pairing import pair
from fdiv_torch.data.raw import Flaw, Raw, listed
from fdiv_torch.data.value_checks import check
from fdiv_torch.data.weights import weighted_rows
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import describe_both
from fdiv_torch.transitions import Transitions

Source = str | os.PathLike[str] | Mapping[str, Any] | Transitions | Any  # Or a table.

_SIGNATURES = {b"\x89HDF": read_hdf5, b"PK\x03\x04": read_npz, b"PAR1": read_parquet}
_SUFFIXES = {".h5": read_hdf5, ".hdf5": read_hdf5, ".npz": read_npz, ".parquet": read_parquet}
_SUFFIXES |= dict.fromkeys([".csv", ".tsv", ".txt"], read_csv)
# What the libraries raise on a damaged file.
_DAMAGE: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    ValueError,
    LookupError,
    TypeError,
    RuntimeError,
    AssertionError,
)
_DAMAGE += (SystemError, ArithmeticError, AttributeError, MemoryError, csv.Error, zlib.error)
_DAMAGE += (zipfile.BadZipFile,)


def read_log(source: Source, hints: Hints) -> Log:
    """Read, check and describe a file, a Minari data set, a table, arrays or a `Transitions`."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "data"
    name = name.encode(errors="replace").decode()  # A file's name may be any bytes.
    try:
        return _understand(name, _read(source, hints), hints)
    except Flaw as flaw:
        raise RunError(_one_line(f"{name}: {flaw}")) from None


def _read(source: Source, hints: Hints) -> Raw:
    if isinstance(source, Transitions):
        return read_transitions(source, hints)
    if isinstance(source, Mapping):
        return read_mapping(source, hints)
    if is_arrow(source) or is_frame(source):
        return (read_arrow if is_arrow(source) else read_frame)(source, hints)
    if not isinstance(source, str | os.PathLike):
        kinds = "a path, a DataFrame, an Arrow table, a dict of arrays or a Transitions"
        raise Flaw(f"give {kinds}, not a {type(source).__name__}")
    try:
        path = Path(source).expanduser()
        if not path.is_file():
            parts = path.is_dir() and not any(path.glob("*/metadata.json"))
            parts = parts and not (path / "metadata.json").exists() and any(path.rglob("*.parquet"))
            return (read_parquet if parts else read_minari)(path, hints)
        with path.open("rb") as file:
            reader = _SIGNATURES.get(file.read(4), _SUFFIXES.get(path.suffix.lower()))
        if reader is None:
            raise Flaw("its format is not known; use CSV, Parquet, NPZ, HDF5 or a Minari folder")
        return reader(path, hints)
    except RunError:
        raise
    except _DAMAGE as error:
        raise Flaw(f"it cannot be read: {type(error).__name__}: {error!s:.200}") from error


def _understand(name: str, raw: Raw, hints: Hints) -> Log:
    require_rows(list(raw.columns.values()))
    schema = settle_labels(raw, hints)
    check(raw)
    observations, actions, schema = fit(raw, hints, schema)
    endings = find_endings(raw, hints)
    rows, episodes, terminations = len(raw), int(endings.ends.sum()), endings.terminated.sum()
    mean = float(raw.get("reward").sum(dtype=np.float64)) / episodes
    if (weights := raw.get("weight")) is not None:
        mean = float(raw.get("reward") @ weights.astype(float) / weights[endings.ends].sum())
    batch, no_estimate = pair(raw, endings, Actions(actions, schema)), ""
    kept = np.flatnonzero(~endings.lost)
    if len(batch) < rows:
        raw.notes.append(f"Dropped {rows - len(batch):,} rows, which have no successor.")
    if weights is not None:
        chosen, weight, note, no_estimate = weighted_rows(
            batch, torch.from_numpy(weights[kept]).double()
        )
        batch, kept = batch.select(chosen, weight), kept[chosen.numpy()]
        raw.notes.append(note)
    propensity = unit = None
    if raw.get("propensity") is not None:
        propensity = torch.from_numpy(raw.get("propensity")[kept]).double()
    if raw.get("unit") is not None:
        unit = _numbered(raw.get("unit")[kept])
        raw.notes.append(f"The rows belong to {int(unit.max()) + 1:,} units.")
    origin = "given" if hints.spaces else "declared by the file" if raw.spaces else "guessed"
    lines = [
        f"{name}: {rows:,} rows in {episodes:,} episodes, with a mean return of {mean:,.5g}.",
        f"{terminations:,} episodes terminate, and {episodes - terminations:,} are cut off.",
        f"Observations ({origin}): {observations}",
        f"Actions ({origin}): {actions}",
        *_kinds(schema),
        *raw.notes,
    ]
    if terminations == rows:
        lines[:2] = [
            f"{name}: {rows:,} rows, each a decision of its own, with a mean reward of {mean:,.5g}."
        ]
    facts = {"rows": rows, "episodes": episodes, "mean_return": mean}
    fingerprint = _fingerprint(
        batch, describe_both(observations, actions), schema, propensity, unit
    )
    text, cut_early = "\n".join(map(_one_line, lines)), bool((endings.lost & endings.ends).any())
    return Log(
        observations,
        actions,
        batch,
        text,
        facts,
        fingerprint,
        schema,
        propensity,
        unit,
        cut_early,
        no_estimate,
    )


def _numbered(labels: np.ndarray) -> Tensor:
    """From 0 up, in the order that they first appear."""
    _, firsts, index = np.unique(labels, return_index=True, return_inverse=True)
    return torch.from_numpy(firsts.argsort().argsort()[index])


def _kinds(schema: Schema) -> list[str]:
    """A line for each column that is no plain number."""
    fields = [*schema.observations, *(f for f in schema.actions if f.indexed or f.kind == "list")]
    return [
        f"{field.name!r} has dates."
        if field.kind == "date"
        else f"{field.name!r} has {len(field.labels):,} labels: {listed(field.labels)}."
        for field in fields
        if field.kind not in ("number", "both")
    ]


def _fingerprint(
    batch: Transitions, spaces: list[dict[str, Any]], schema: Schema, *more: Tensor | None
) -> str:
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
