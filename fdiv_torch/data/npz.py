"""NumPy's archives. Keys such as obs/goal are the parts of a dict."""

import math
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy

from fdiv_torch.data.raw import Flaw


def arrays_in(archive: ZipFile) -> dict[str, Any]:
    """By their names, and still packed."""
    trees: dict[str, dict[str, _Packed]] = {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            raise Flaw(f"it is a zip file, but no NPZ: it holds {member!r}")
        name, _, part = member.removesuffix(".npy").partition("/")
        trees.setdefault(name, {})[part] = _Packed(archive, member)
    if {"acts", "indices", "terminal"} <= trees.keys():
        raise Flaw(
            "it has the imitation library's layout, with episodes split by 'indices'; save "
            "arrays that have one row for each step, with a column 'episode'"
        )
    return {name: parts.get("", parts) for name, parts in trees.items()}


class _Packed:
    def __init__(self, archive: ZipFile, member: str) -> None:
        self._archive, self._member = archive, member

    @property
    def nbytes(self) -> int:
        """As its header says."""
        with self._archive.open(self._member) as file:
            old = npy.read_magic(file) == (1, 0)
            shape, _, kind = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if kind.hasobject:
            raise Flaw(f"{self._member[:-4]!r} is pickled, which is never read; save it as numbers")
        return abs(math.prod(shape)) * kind.itemsize

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        with self._archive.open(self._member) as file:
            return npy.read_array(file, allow_pickle=False)
