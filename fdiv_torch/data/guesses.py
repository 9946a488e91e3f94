"""Spaces for a log that declares none."""

import numpy as np
from gymnasium import Space, spaces

from fdiv_torch.data.log import ActionKind
from fdiv_torch.data.raw import Column, Flaw, Raw
from fdiv_torch.spaces.schema import Field, Schema
from fdiv_torch.spaces.structure import Path

_STATES = 1000  # A larger integer is more likely an amount than a state's number.
_BOARD = 32  # Bytes in a grid that all stay under this are codes, not brightness.
_FEW = 64  # Integers with more values than this are amounts.
_GUESSED_SPAN = 256  # A network has an output for every integer from the least to the greatest.
_SPAN = 10_000
_SHORT_LIST = 20  # Floats with no more values than this, each of them often used, are choices.


def guess_observations(raw: Raw, fields: list[Field]) -> Space:
    """One column of labels numbers the rows of a table, whose last is for any other label."""
    obs, later = raw.parts("obs"), raw.parts("next_obs")
    if len(fields) == 1 and fields[0].indexed:
        return spaces.Discrete(len(fields[0].labels) + 1)
    if len(fields) > 1 and not Schema(fields).plain:
        return spaces.Box(-np.inf, np.inf, (len(fields),), np.float64)
    return _nest({path: _observed(obs[path], later.get(path, obs[path])) for path in obs})


def guess_actions(raw: Raw, kind: ActionKind, fields: list[Field]) -> tuple[Space, list[Field]]:
    """The space, and the fields with the options that the log has."""
    parts = raw.parts("action")
    if len(fields) != 1 and all(field.kind == "number" for field in fields):
        return _nest({path: _chosen(raw, part, kind) for path, part in parts.items()}), fields
    values, found = parts[()].values.reshape(len(raw), -1), []
    for at, field in enumerate(fields):
        if field.kind == "date" or (field.indexed and kind == "continuous"):
            raise Flaw(f"column {field.name!r} holds no amounts; give --categorical-columns")
        own, cells = "discrete" if field.kind == "category" else kind, values[:, at]
        if len(fields) > 1 and not (cells % 1).any():
            cells = cells.astype(np.int64)
        column = parts[()] if len(fields) == 1 else Column([field.name], cells)
        options = np.unique(cells)
        if _is_list(options, len(raw), own):
            shape = (1,) if options.dtype.kind == "f" else ()
            space: Space = spaces.Box(options[0], options[-1], shape, options.dtype.type)
            field = Field(field.name, "list", options.tolist(), form=field.form)
            raw.notes.append(
                f"The {len(options)} values of {column} were taken for a list of choices. "
                "If they are amounts, give --action-kind continuous."
            )
        elif isinstance(space := _chosen(raw, column, own), spaces.Discrete) and not field.labels:
            field = Field(field.name, "category", [*map(int, options)], form=field.form)
        found.append((space, field))
    every, fields = ([*column] for column in zip(*found, strict=True))
    return every[0] if len(every) == 1 else spaces.Tuple(every), fields


def _is_list(options: np.ndarray, rows: int, kind: ActionKind) -> bool:
    """Whether these are choices whose values a Discrete space cannot hold."""
    whole, span = options.dtype.kind != "f", options[-1].item() - options[0].item()
    if kind == "discrete":
        return len(options) <= _SPAN and (span >= _SPAN or bool((options % 1).any()))
    if kind == "continuous" or len(options) < 2:
        return False
    if whole:
        return len(options) <= _FEW and span >= _GUESSED_SPAN
    return len(options) <= min(_SHORT_LIST, rows / 10)


def _nest(parts: dict[Path, Space]) -> Space:
    if () in parts:
        return parts[()]
    keys = dict.fromkeys(path[0] for path in parts)
    inner = {key: _nest({p[1:]: s for p, s in parts.items() if p[0] == key}) for key in keys}
    return spaces.Tuple(inner.values()) if [*keys] == [*range(len(keys))] else spaces.Dict(inner)


def _observed(obs: Column, later: Column) -> Space:
    values, shape = obs.values, obs.values.shape[1:] or (1,)
    if values.dtype.kind != "f" and values[0].size == 1:
        most = int(max(values.max(), later.values.max()))
        if min(values.min(), later.values.min()) >= 0 and most < _STATES:
            return spaces.Discrete(most + 1)
    if values.dtype in (np.uint8, bool):
        # A picture is divided by its bound, which would leave nothing of a board's small codes.
        most = max(int(values.max()), int(later.values.max()), 1)
        return spaces.Box(0, most if len(shape) > 1 and most < _BOARD else 255, shape, np.uint8)
    return spaces.Box(-np.inf, np.inf, shape, np.result_type(values, np.float32).type)


def _chosen(raw: Raw, column: Column, kind: ActionKind) -> Space:
    values = np.asfortranarray(column.values.reshape(len(raw), -1))  # To scan it by column.
    low, high, whole = values.min(0), values.max(0), values.dtype.kind != "f"
    few = all(len(np.unique(x)) <= _FEW for x in values.T) and (whole or not (values % 1).any())
    if kind == "discrete" or (kind == "auto" and whole and few):
        if not whole:
            raw.refuse(column, values % 1 != 0, "a choice cannot be {}; number the choices")
        counts = np.array([int(b) - int(a) + 1 for a, b in zip(low, high, strict=True)], float)
        if counts.max() > (_SPAN if kind == "discrete" else _GUESSED_SPAN):
            at = int(counts.argmax())
            raise Flaw(
                f"column {column.name(at)!r} has codes from {low[at]} to {high[at]}, too far apart "
                "for choices; number them 0, 1, 2, ..., or give --action-kind continuous"
            )
        if len(counts) == 1:
            return spaces.Discrete(int(counts[0]), start=int(low[0]))
        return spaces.MultiDiscrete(counts.astype(np.int64), start=low.astype(np.int64))
    if kind == "auto" and (whole or few):
        raw.notes.append(
            f"The whole numbers in {column} were taken for amounts. If they are choices, give "
            "--action-kind discrete."
        )
    dtype = np.dtype(np.int64) if whole and kind == "auto" else np.result_type(values, np.float32)
    low, high = (end.astype(dtype).reshape(column.values.shape[1:] or 1) for end in (low, high))
    return spaces.Box(low, high, dtype=dtype.type)
