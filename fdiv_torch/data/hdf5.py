"""HDF5 files, as D4RL and d3rlpy write them."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import assign
from fdiv_torch.data.raw import Column, Columns, Flaw, Raw, by_episode, gather, require_size
from fdiv_torch.data.table_logs import read_table
from fdiv_torch.data.tables import Table
from fdiv_torch.data.value_checks import check


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An HDF5 file that leads to no other file."""
    h5py = extra("h5py", "data", "reading HDF5")

    def outside(name: str, link: Any) -> str | None:
        if isinstance(link, h5py.SoftLink):
            return None
        if isinstance(link, h5py.ExternalLink):
            return name
        item = file[name]
        elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        return name if elsewhere else None

    with h5py.File(path, "r") as file:
        if name := file.visititems_links(outside):
            raise Flaw(f"{name!r} is stored in another file, which is never followed; copy it in")
        yield file


def read_hdf5(path: Path, hints: Hints) -> Raw:
    with opened(path) as file:
        if "num_episodes" in file and "columns" in file:
            require_size(file)
            episodes = range(int(file["num_episodes"][()]))
            return by_episode(_d3rlpy_episode(file, index, hints) for index in episodes)
        if "episode_0" in file and "rewards" not in file:
            raise Flaw("it looks like a part of a Minari data set; give the folder")
        arrays = {x: file[x] for x in file if x not in ("discrete_action", "version")}
        for name in assign([*arrays], hints).get("episode", []) if hints.version < 4 else ():
            arrays[name] = np.unique(file[name], return_inverse=True)[1]  # Text was once sorted.
        raw = read_table(Table(arrays, lent=False), hints)
        if "discrete_action" in file:
            raw.kind = "discrete" if file["discrete_action"][()] else "continuous"
            if "version" not in file:
                _realign(raw)
        return raw


def _d3rlpy_episode(file: Any, index: int, hints: Hints) -> Columns:
    """Version 2 has observations_<i>, or observations_<i>_<j> for the parts of a tuple."""

    def entry(name: str) -> Any:
        parts = takewhile(file.__contains__, (f"{name}_{index}_{part}" for part in count()))
        return tuple(file[part] for part in parts) or file[f"{name}_{index}"]

    columns = gather(assign(["observations", "actions", "rewards"], hints), entry)
    terminated = np.zeros(len(columns["reward",].values), bool)
    terminated[-1] = entry("terminated")[()]
    return columns | {("terminated",): Column(["terminated"], terminated)}


def _realign(raw: Raw) -> None:
    """Before 1.1, d3rlpy kept a reward and its flags in the row of the observation after them."""
    check(raw)
    ends = raw.get("terminated") if raw.get("done") is None else raw.get("done")
    if ends is None:
        raise Flaw("column 'terminals' is missing")
    firsts = np.r_[True, ends[:-1]]
    why = "a d3rlpy file with no 'version' holds rewards one row late, but an episode opens with {}"
    fix = "if the rows are aligned, add a 'version'"
    raw.refuse(raw.columns["reward",], firsts & (raw.get("reward") != 0), f"{why}; {fix}")
    rows = np.flatnonzero(~firsts)
    for key, column in list(raw.columns.items()):
        if key[0] == "obs":
            raw.columns["next_obs", *key[1:]] = Column(column.names, column.values[rows])
        column.values = column.values[rows - 1 if key[0] in ("obs", "action") else rows]
    raw.place = lambda row: f"row {rows[row] - 1}"
    raw.notes.append("With no 'version', d3rlpy's rewards and flags were read as one row late.")
