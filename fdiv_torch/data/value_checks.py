"""The one check of the values in a log, whatever its format."""

import numpy as np

from fdiv_torch.data.raw import Column, Flaw, Raw, listed, require_rows
from fdiv_torch.spaces.schema import MISSING

_HUGE = 1e18  # The square of a larger number soon overflows float32.
_FLAGS = ("terminated", "truncated", "done", "start")
_WIDE = ("obs", "next_obs", "action")


def check(raw: Raw) -> None:
    """Refuse what is no usable number. Flags become booleans, and (N, 1) columns flat."""
    require_rows(raw.columns.values())
    for (role, *inside), column in raw.columns.items():
        if role not in _WIDE:
            if inside or column.values[0].size != 1:
                shape = column.values.shape
                raise Flaw(f"column {column} needs one value a row, but has the shape {shape}")
            column.values = column.values.reshape(-1)
        values = column.values
        if values.dtype.kind == "f" and not -_HUGE <= values.min() <= values.max() <= _HUGE:
            raw.refuse(column, np.isnan(values), "the value is missing, or is NaN")
            raw.refuse(column, np.isinf(values), "{} is not a finite number")
            if role in (*_WIDE, "reward"):
                huge = (abs(values) > _HUGE) & (values != MISSING)
                raw.refuse(column, huge, f"{{}} is past the limit of {_HUGE:g}")
        if role in _FLAGS and values.dtype != bool:
            raw.refuse(column, (values != 0) & (values != 1), "{} is neither true nor false")
            column.values = values != 0
        if role == "propensity":
            why = "{} is no probability above 0; give the plain chance of the action taken"
            raw.refuse(column, (values <= 0) | (values > 1), why)
        if role == "weight":
            raw.refuse(column, (values < 0) | ~values.any(), "a weight cannot be {}")
    obs, later = raw.parts("obs"), raw.parts("next_obs")
    if later and later.keys() != obs.keys():
        raise Flaw(f"next_obs has the parts {listed(later)}, but obs has {listed(obs)}")
    for path, column in later.items():
        _require_alike(column, obs[path])


def _require_alike(later: Column, obs: Column) -> None:
    if later.values[0].squeeze().shape != obs.values[0].squeeze().shape:
        shapes = f"{later.values.shape}, but {obs} has {obs.values.shape}"
        raise Flaw(f"column {later} has the shape {shapes}")
    dtype = np.result_type(later.values, obs.values)
    obs.values = obs.values.astype(dtype, copy=False)
    later.values = later.values.astype(dtype, copy=False).reshape(obs.values.shape)
