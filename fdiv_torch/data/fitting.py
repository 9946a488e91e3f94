"""A log's observations and actions, as the simple parts of their spaces."""

import math

import numpy as np
from gymnasium import Space, spaces

from fdiv_torch.data.fields import as_states, with_hidden_categories
from fdiv_torch.data.guesses import guess_actions, guess_observations
from fdiv_torch.data.log import Hints
from fdiv_torch.data.raw import Column, Flaw, Raw, listed
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import describe_both, options, simple_parts

_ROUNDING = 1e-3  # The share of its range by which an action may pass a bound.


def fit(raw: Raw, hints: Hints, schema: Schema) -> tuple[Space, Space, Schema]:
    """Settle the spaces. Each part of `raw` is then under its place in `simple_parts`."""
    kind = raw.kind if hints.action_kind == "auto" else hints.action_kind
    observations, actions = hints.spaces or raw.spaces or (None, None)
    observed, taken = schema.observations, schema.actions
    if actions is None and raw.spaces:
        actions = raw.spaces[1]
    if actions is None:
        actions, taken = guess_actions(raw, kind, taken)
    if observations is None:
        if observed and not isinstance(guess_observations(raw, observed), spaces.Discrete):
            observed = with_hidden_categories(raw, observed, taken)
        observations = guess_observations(raw, observed)
    describe_both(observations, actions)
    if len(observations.shape or ()) > 1 or observations.shape is None:
        observed = []
    if isinstance(observations, spaces.Discrete) and observed:
        for key in raw.columns.keys() & {("obs",), ("next_obs",)}:
            raw.columns[key].values = as_states(raw.columns[key].values, observed[0], observations)
    if len(taken) == 1 and taken[0].kind == "list":
        unlisted = ~np.isin(raw.get("action"), taken[0].labels)
        raw.refuse(raw.columns["action",], unlisted, "{} is not on the policy's list")
    boxes = {isinstance(part, spaces.Box) for _, part in simple_parts(actions)}
    kinds = {"continuous" if box else "discrete" for box in boxes}
    if hints.action_kind not in ("auto", *kinds) and not any(f.kind == "list" for f in taken):
        raise Flaw(f"--action-kind {hints.action_kind} is against the declared space {actions}")
    for role, space in (("obs", observations), ("next_obs", observations), ("action", actions)):
        if not raw.parts(role):
            continue
        found = _match(raw, role, space, hints)
        raw.columns = {key: column for key, column in raw.columns.items() if key[0] != role}
        for place, (column, (_, part)) in enumerate(zip(found, simple_parts(space), strict=True)):
            _shape(column, part)
            if role == "action" and isinstance(part, spaces.Box):
                _bound(raw, column, part, declared=bool(raw.spaces and raw.spaces[1] == actions))
            _convert(raw, column, part)
            raw.columns[role, place] = column
    return observations, actions, Schema(observed, taken)


def _match(raw: Raw, role: str, space: Space, hints: Hints) -> list[Column]:
    """By their paths, by their order in a tuple, or as ranges of one flat array."""
    found, wanted = raw.parts(role), dict(simple_parts(space))
    if found.keys() == wanted.keys():
        return [found[path] for path in wanted]
    if list(found) == [(place,) for place in range(len(wanted))]:
        return list(found.values())
    if list(found) == [()] and len(wanted) == 1:
        return [found[()]]
    widths = [math.prod(part.shape or ()) for part in wanted.values()]
    if () not in found or (found[()].values.shape[1:] or (1,)) != (sum(widths),):
        shown = listed(name for column in found.values() for name in column.names)
        raise Flaw(f"the columns {shown} are not the parts of {space}")
    named = hints.action_columns if role == "action" else hints.obs_columns
    if not named and any(isinstance(key, str) for path in wanted for key in path):
        order = listed("/".join(map(str, path)) for path in wanted)
        raise Flaw(f"name the columns with --{role}-columns, in the order of the parts {order}")
    flat, ends = found[()], np.cumsum(widths)
    names = np.split(np.array([flat.name(entry) for entry in range(ends[-1])]), ends[:-1])
    values = np.split(flat.values.reshape(len(raw), -1), ends[:-1], axis=1)
    parts = [Column(name.tolist(), part.copy()) for name, part in zip(names, values, strict=True)]
    if role != "next_obs":
        pairs = (f"{'/'.join(map(str, p))} is {c}" for p, c in zip(wanted, parts, strict=True))
        raw.notes.append(f"The parts of {role} were filled in order: {'; '.join(pairs)}.")
    return parts


def _shape(column: Column, space: Space) -> None:
    found, wanted = column.values.shape[1:], space.shape or ()
    sides, needed = ([side for side in shape if side != 1] for shape in (found, wanted))
    if sides != needed and sides != [math.prod(wanted)]:
        raise Flaw(f"the rows of {column} have the shape {found}, which does not fit {space}")
    column.values = column.values.reshape(-1, *wanted)


def _bound(raw: Raw, column: Column, space: spaces.Box, declared: bool) -> None:
    """Actions that a file records outside its own space are clipped, as an environment would."""
    values, low, high = column.values, space.low.astype(float), space.high.astype(float)
    if (values >= space.low).all() and (values <= space.high).all():
        return
    half = high / 2 - low / 2
    slack = 2 * _ROUNDING * np.where(half < 1e18, half, 1)
    outside = (values < low - slack) | (values > high + slack)
    if not declared:
        raw.refuse(column, outside, f"{{}} is outside the action space {space}")
    if outside.any():
        raw.notes.append(f"Clipped {outside.sum():,} values of {column} to their declared bounds.")
    column.values = values.clip(space.low, space.high)


def _convert(raw: Raw, column: Column, space: Space) -> None:
    values, dtype = column.values, np.dtype(space.dtype)
    if dtype.kind == "f":
        column.values = values.astype(np.result_type(values, np.float32), copy=False)
        return
    why = f"{{}} is not in {space}"
    if not isinstance(space, spaces.Box):
        least, count = (part.reshape(space.shape) for part in options(space))
        raw.refuse(column, (values < least) | (values >= least + count), why)
    if values.dtype != dtype:
        with np.errstate(invalid="ignore"):
            exact = values.astype(dtype)
        raw.refuse(column, exact != values, why)
        column.values = exact
