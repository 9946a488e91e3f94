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

from fdiv_torch.data.arrays import read_mapping, read_npz, read_transitions
from fdiv_torch.data.csv_parquet import read_csv, read_parquet
from fdiv_torch.data.endings import find_endings
from fdiv_torch.data.fitting import fit
from fdiv_torch.data.hdf5 import read_hdf5
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.minari_sets import read_minari
from fdiv_torch.data.pairing import pair
from fdiv_torch.data.raw import Flaw, Raw
from fdiv_torch.data.value_checks import check
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.structure import describe_both
from fdiv_torch.transitions import Transitions

Source = str | os.PathLike[str] | Mapping[str, Any] | Transitions

_SIGNATURES = {b"\x89HDF": read_hdf5, b"PK\x03\x04": read_npz, b"PAR1": read_parquet}
_SUFFIXES = {".h5": read_hdf5, ".hdf5": read_hdf5, ".npz": read_npz, ".parquet": read_parquet}
_SUFFIXES |= dict.fromkeys([".csv", ".tsv", ".txt"], read_csv)
# What the libraries raise on a damaged file.
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, AssertionError)


def read_log(source: Source, hints: Hints) -> Log:
    """Read, check and describe a file, a Minari data set, a dict of arrays or a `Transitions`."""
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "data"
    try:
        return _understand(name, _read(source, hints), hints)
    except Flaw as flaw:
        raise RunError(_one_line(f"{name}: {flaw}")) from None


def _read(source: Source, hints: Hints) -> Raw:
    if isinstance(source, Transitions):
        return read_transitions(source, hints)
    if isinstance(source, Mapping):
        return read_mapping(source, hints)
    if not isinstance(source, str | os.PathLike):
        raise Flaw(f"give a path, a dict of arrays or a Transitions, not a {type(source).__name__}")
    try:
        path = Path(source).expanduser()
        if not path.is_file():
            return read_minari(path, hints)
        with path.open("rb") as file:
            reader = _SIGNATURES.get(file.read(4), _SUFFIXES.get(path.suffix.lower()))
        if reader is None:
            raise Flaw("its format is not known; use CSV, Parquet, NPZ, HDF5 or a Minari folder")
        return reader(path, hints)
    except RunError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, csv.Error, MemoryError) as error:
        raise Flaw(f"it cannot be read: {type(error).__name__}: {error!s:.200}") from error


def _understand(name: str, raw: Raw, hints: Hints) -> Log:
    check(raw)
    observations, actions = fit(raw, hints)
    endings = find_endings(raw)
    rows, episodes, terminations = len(raw), int(endings.ends.sum()), endings.terminated.sum()
    mean = float(raw.get("reward").sum(dtype=np.float64)) / episodes
    batch = pair(raw, endings, Actions(actions))
    origin = "given" if hints.spaces else "declared by the file" if raw.spaces else "guessed"
    lines = [
        f"{name}: {rows:,} rows in {episodes:,} episodes, with a mean return of {mean:,.5g}.",
        f"{terminations:,} episodes terminate, and {episodes - terminations:,} are cut off.",
        f"Observations ({origin}): {observations}",
        f"Actions ({origin}): {actions}",
        *raw.notes,
    ]
    if len(batch) < rows:
        lines.append(f"Dropped {rows - len(batch):,} last rows, which have no successor.")
    facts = {"rows": rows, "episodes": episodes, "mean_return": mean}
    fingerprint = _fingerprint(batch, describe_both(observations, actions))
    return Log(observations, actions, batch, "\n".join(map(_one_line, lines)), facts, fingerprint)


def _fingerprint(batch: Transitions, spaces: list[dict[str, Any]]) -> str:
    digest = hashlib.sha256(repr(spaces).encode())
    flags: Any = batch.terminated, batch.truncated
    for values in (*batch.obs, *batch.next_obs, batch.action, batch.reward, *flags):
        digest.update(values.contiguous().numpy().data)
    return digest.hexdigest()


def _one_line(text: str) -> str:
    """NumPy breaks the bounds of a space over many lines."""
    return re.sub(r"\s*\n\s*", " ", text)
