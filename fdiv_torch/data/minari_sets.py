"""Minari data sets on this machine."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.data.hdf5 import opened
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import assign
from fdiv_torch.data.raw import Column, Columns, Flaw, Raw, by_episode, gather, require_size
from fdiv_torch.spaces.structure import describe_both, simple_parts

_KEYS = ["observations", "actions", "rewards", "terminations", "truncations"]


def read_minari(path: Path, hints: Hints) -> Raw:
    """From its folder, the `data` folder in that, or its id."""
    folder = _find(path)
    metadata = json.loads((folder / "metadata.json").read_bytes())
    indices, steps = range(metadata["total_episodes"]), metadata["total_steps"]
    declared = "observation_space" in metadata and "action_space" in metadata
    if metadata["data_format"] == "hdf5":
        with opened(folder / "main_data.hdf5") as file:
            require_size(file)
            if not declared:  # Minari would make whatever environment the file names.
                return _joined((_tuples(file[f"episode_{i}"]) for i in indices), steps, hints)
    elif declared:
        extra("pyarrow", "data", "reading Minari")
        require_size(sum(file.stat().st_size for file in folder.glob("*/*")))
    else:
        raise Flaw("its metadata.json lacks the spaces, without which Arrow cannot be decoded")
    storages = extra("minari.dataset.minari_storage", "data", "reading Minari")
    storage = storages.MinariStorage.read(folder)
    both = storage.observation_space, storage.action_space
    for where, part in (found for space in both for found in simple_parts(space)):
        if part.shape is None:
            name = "/".join(map(str, where))
            raise Flaw(f"its part {name!r} is {type(part).__name__}, not numbers; save it without")
    describe_both(*both)
    parts: list[Any] = [part for space in both for _, part in simple_parts(space)]
    require_size(steps * sum(math.prod(part.shape) * part.dtype.itemsize for part in parts))
    try:
        raw = _joined(storage.get_episodes(indices), steps, hints)
    except (OSError, TypeError, ValueError) as error:
        if "jpeg_encoding" in metadata:
            raise
        version = metadata.get("minari_version")
        raise Flaw(f"its earlier Minari ({version}) cannot be read: {error!s:.80}") from error
    raw.spaces = both
    return raw


def _find(path: Path) -> Path:
    # Minari's own function for this creates the folder.
    root = Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")
    base = path if path.exists() else root / path
    for folder in (base / "data", base):
        if (folder / "metadata.json").is_file():
            return folder
    if (base / "data/main_data.hdf5").is_file() or (base / "main_data.hdf5").is_file():
        raise Flaw("it has no metadata.json, as in Minari 0.4; convert it with a later Minari")
    if path.exists():
        raise Flaw("this folder is no Minari data set, as it has no data/metadata.json")
    raise Flaw(f"there is no such file, nor a Minari data set of that id in {root}")


def _tuples(tree: Any) -> Any:
    """A group as a dict, or as a tuple if its keys are _index_0, _index_1, ..."""
    if not isinstance(tree, Mapping):
        return tree
    if "_index_0" in tree:
        return tuple(_tuples(tree[f"_index_{place}"]) for place in range(len(tree)))
    return {key: _tuples(part) for key, part in tree.items()}


def _joined(episodes: Iterable[Any], steps: int, hints: Hints) -> Raw:
    roles = assign(_KEYS, hints)

    def aligned(episode: Any) -> Columns:
        """An episode has one more observation than it has steps."""
        columns = gather(roles, episode.__getitem__)
        for key, column in list(columns.items()):
            if key[0] == "obs":
                later = Column([f"next {column.names[0]}"], column.values[1:])
                columns["next_obs", *key[1:]] = later
                column.values = column.values[:-1]
            elif key[0] in ("terminated", "truncated"):
                # A recording may go on past a flag, and then the episode did not end there.
                column.values = np.r_[np.zeros_like(column.values[:-1]), column.values[-1:]]
        return columns

    raw = by_episode(map(aligned, episodes))
    if len(raw) != steps:
        raise Flaw(f"its metadata.json has {steps:,} steps, but Minari reads {len(raw):,}")
    return raw
