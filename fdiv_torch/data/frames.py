"""DataFrames of pandas and Polars, which need neither library imported."""

from typing import Any

import numpy as np

from fdiv_torch.data.arrays import coders_for, copied, read_columns
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import assign
from fdiv_torch.data.raw import Flaw, Raw


def is_arrow(table: Any) -> bool:
    """Whether it is an Arrow table or record batch."""
    return hasattr(table, "column_names") and hasattr(table, "schema")


def is_frame(table: Any) -> bool:
    """Whether it is a DataFrame."""
    return hasattr(type(table), "columns") and hasattr(table, "to_numpy")


def names_of(frame: Any) -> dict[str, Any]:
    """Each column's key, under its name as text."""
    names = {str(key): key for key in frame.columns}
    if len(names) < len(frame.columns):
        twice = next(name for name in names if [*map(str, frame.columns)].count(name) > 1)
        raise Flaw(f"column {twice!r} is there twice")
    return names


def cells_of(frame: Any, key: Any) -> np.ndarray:
    """One column."""
    return np.asarray(frame[key].to_numpy())


def read_frame(frame: Any, hints: Hints) -> Raw:
    """It is copied. A column of a categorical type is categorical, even if it holds numbers."""
    keys = names_of(frame)
    if not len(frame):
        raise Flaw("it has no rows")
    roles = assign(list(keys), hints)
    kinds = {name: str(frame[keys[name]].dtype).lower() for name in roles["obs"] + roles["action"]}
    coders = coders_for(
        roles, hints, (n for n, kind in kinds.items() if kind.startswith("categor"))
    )
    return copied(read_columns(list(keys), lambda name: cells_of(frame, keys[name]), roles, coders))
