"""The one check that every observation passes, in training, in evaluation and in `act`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from fdiv_torch.spaces.structure import Path, children, options, simple_parts

_HUGE = 1e100  # The statistics of larger numbers would overflow.


class Fault(ValueError):
    """Something that an environment returned cannot be used. The caller says at which step."""


class Reader:
    """Takes an observation apart, into a fresh array for each simple part of its space.

    It is blind to the bounds of a Box, which few environments keep. With `rows`, it takes that
    many observations at once, as a vector environment gives them.
    """

    def __init__(self, space: Space, rows: int | None = None) -> None:
        batch = () if rows is None else (rows,)
        self._parts = [(path, _checker(part, path, batch)) for path, part in simple_parts(space)]
        self._tuples = _tuple_lengths(space, ())

    def __call__(self, obs: Any) -> list[np.ndarray]:
        parts = [check(find_part(obs, path) if path else obs) for path, check in self._parts]
        for path, length in self._tuples:
            if (found := len(find_part(obs, path))) != length:
                raise Fault(f"{part_name(path)} has {found} parts, but its space has {length}")
        return parts


def _tuple_lengths(space: Space, path: Path) -> list[tuple[Path, int]]:
    own = [(path, len(space))] if isinstance(space, spaces.Tuple) and len(space) else []
    return own + [x for key, part in children(space) for x in _tuple_lengths(part, (*path, key))]


def part_name(path: Path) -> str:
    """For messages."""
    return "observation" + "".join(f"[{key!r}]" for key in path)


def find_part(obs: Any, path: Path) -> Any:
    """One of `simple_parts`, in an observation."""
    try:
        for key in path:
            obs = obs[key]
    except (KeyError, IndexError, TypeError):
        raise Fault(f"{part_name(path)} is missing") from None
    return obs


def _checker(space: Space, path: Path, batch: tuple[int, ...]) -> Callable[[Any], np.ndarray]:
    assert space.shape is not None
    name, shape, dtype = part_name(path), batch + space.shape, np.dtype(space.dtype)

    def array(value: Any, dtype: Any) -> np.ndarray:
        try:
            found = np.array(value, dtype)
        except (TypeError, ValueError, OverflowError, RuntimeError):
            found = None
        if found is None or value is None or found.dtype.kind not in "biuf":
            raise Fault(f"{name} should be numbers of shape {shape}, but is {value!r:.80}")
        if found.shape != shape:
            raise Fault(f"{name} has shape {found.shape}, but its space has {shape}")
        return found

    if dtype.kind == "f":
        # Vectors are kept in float64, which holds small differences on a large offset.
        wide = np.float64 if len(space.shape) < 2 else np.promote_types(dtype, np.float32)

        def floats(value: Any) -> np.ndarray:
            found = array(value, wide)
            if not float(np.vdot(found, found)) < _HUGE:
                if not np.isfinite(found).all():
                    raise Fault(f"{name} is NaN or infinite")
                if (size := float(abs(found).max())) > _HUGE:
                    raise Fault(f"{name} is {size:.3g}, past the limit of {_HUGE:g}")
            return found

        return floats

    def whole(value: Any) -> np.ndarray:
        found = array(value, None)
        if found.dtype == dtype:
            return found
        with np.errstate(invalid="ignore"):
            exact = found.astype(dtype)
        if (exact != found).any():
            wrong = found[exact != found].flat[0]
            raise Fault(f"{name} holds {wrong}, which its space's dtype {dtype} cannot")
        return exact

    if isinstance(space, spaces.Box):
        return whole
    least, count = (part.reshape(space.shape) for part in options(space))
    first, last = int(least.max()), int((least + count).min()) - 1

    def chosen(value: Any) -> np.ndarray:
        if type(value) in (int, np.int64) and not shape and first <= value <= last:
            return np.array(value, dtype)  # The common case, kept cheap.
        found = whole(value)
        if ((found < least) | (found >= least + count)).any():
            raise Fault(f"{name} is outside its space: {found.tolist()!r:.80} is not in {space}")
        return found

    return chosen
