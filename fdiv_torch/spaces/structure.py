"""Gymnasium spaces as plain data, and as lists of their simple parts."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import Env, Space, spaces

from fdiv_torch.errors import RunError

Path = tuple[Any, ...]  # The keys and indices that lead to a part.
MASK = "action_mask"


def describe(space: Space, role: str = "observations") -> dict[str, Any]:
    """A space as plain data, which a checkpoint can hold. Unsupported kinds are refused."""
    if isinstance(space, spaces.Dict):
        parts = [(_plain(key), describe(part, role)) for key, part in space.spaces.items()]
        return {"kind": "Dict", "parts": parts}
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [describe(part, role) for part in space.spaces]}
    for kind, names in _ARGUMENTS.items():
        if isinstance(space, getattr(spaces, kind)):
            arguments = {name: np.asarray(getattr(space, name)).tolist() for name in names}
            return {"kind": kind, "dtype": str(space.dtype), **arguments}
    raise RunError(
        f"{type(space).__name__} {role} are not supported: use Box, Discrete, "
        "MultiDiscrete, MultiBinary, or a Tuple or Dict of those"
    )


def _plain(key: Any) -> Any:
    """An equal key of a built-in type. A checkpoint could not be opened with any other in it."""
    if isinstance(key, str):
        return str.encode(key).decode()
    if isinstance(key, int | np.integer):
        return int(key)
    if isinstance(key, tuple):
        return tuple(map(_plain, key))
    raise RunError(f"the keys of a Dict space must be strings or integers, not {key!r}")


_ARGUMENTS = {
    "Box": ("low", "high"),
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start"),
    "MultiBinary": ("n",),
}


def rebuild(data: dict[str, Any]) -> Space:
    """The inverse of `describe`."""
    # Discrete takes no dtype in older releases of Gymnasium.
    typed = {} if data.get("dtype", "int64") == "int64" else {"dtype": data["dtype"]}
    match data["kind"]:
        case "Dict":
            return spaces.Dict([(key, rebuild(part)) for key, part in data["parts"]])
        case "Tuple":
            return spaces.Tuple([rebuild(part) for part in data["parts"]])
        case "Box":
            low, high = (np.array(data[end], dtype=data["dtype"]) for end in ("low", "high"))
            return spaces.Box(low, high, dtype=low.dtype.type)
        case "Discrete":
            return spaces.Discrete(data["n"], start=data["start"], **typed)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(data["nvec"], start=data["start"], **typed)
    return spaces.MultiBinary(data["n"])


def describe_both(observations: Space, actions: Space) -> list[dict[str, Any]]:
    """Both spaces as plain data. Any that training cannot use is refused by name."""
    described = [describe(observations), describe(actions, "actions")]
    for role, space in (("observation", observations), ("action", actions)):
        if spaces.flatdim(space) == 0:
            raise RunError(f"the {role} space {space} is empty")
    return described


def require_same(env: Env, described: list[dict[str, Any]], keys: Sequence[str] = ()) -> None:
    """Refuse an environment whose spaces are not those that a policy was trained on.

    The order of a Dict's keys may differ, and so may the bounds of real observations. With
    `keys`, the policy sees only those.
    """
    seen = env.observation_space
    both = narrowed(seen, keys) if isinstance(seen, spaces.Dict) else seen, env.action_space
    for space, data, bounded in zip(both, described, (False, True), strict=True):
        if _essence(space, bounded) != _essence(needed := rebuild(data), bounded):
            raise RunError(f"the environment has {space}, but the policy needs {needed}")


def _essence(space: Space, bounded: bool) -> dict[Path, Any]:
    def essence(part: Space) -> Any:
        if isinstance(part, spaces.Box) and not bounded:
            return part.shape, "real" if np.dtype(part.dtype).kind == "f" else part.dtype
        return describe(part)

    return {path: essence(part) for path, part in simple_parts(space)}


def simple_parts(space: Space, path: Path = ()) -> list[tuple[Path, Space]]:
    """The spaces inside any nesting of Dict and Tuple, in the order of Gymnasium's `flatten`."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return [(path, space)]
    return [found for key, part in children(space) for found in simple_parts(part, (*path, key))]


def children(space: Space) -> list[tuple[Any, Space]]:
    """The spaces directly inside a Dict or a Tuple, each with its key or index."""
    if isinstance(space, spaces.Dict):
        return list(space.spaces.items())
    return list(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else []


def assemble(space: Space, values: Sequence[Any] | Iterator[Any]) -> Any:
    """One value for each of `simple_parts`, nested as `space` is."""
    values = iter(values)
    if isinstance(space, spaces.Dict):
        return {key: assemble(part, values) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(part, values) for part in space.spaces)
    return next(values)


def options(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """For each integer of a discrete space, flattened: its least value, and how many it has."""
    if isinstance(space, spaces.MultiBinary):
        size = spaces.flatdim(space)
        return np.zeros(size, np.int64), np.full(size, 2)
    assert isinstance(space, spaces.Discrete | spaces.MultiDiscrete)
    count = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return np.ravel(space.start).astype(np.int64), np.ravel(count).astype(np.int64)


def has_mask(observations: Space | None) -> bool:
    """Whether observations carry the mask of legal actions."""
    return isinstance(observations, spaces.Dict) and MASK in observations.spaces


def narrowed(observations: Space, keys: Sequence[str]) -> Space:
    """What a policy with these `policy_keys` sees. Without any it sees all, and always its mask."""
    if not keys:
        return observations
    if not isinstance(observations, spaces.Dict):
        raise RunError(f"policy_keys needs Dict observations, not {observations}")
    if missing := [key for key in keys if key not in observations.spaces]:
        raise RunError(f"policy_keys has {missing[0]!r}, but observations have {[*observations]}")
    return spaces.Dict([(key, part) for key, part in observations.items() if key in (*keys, MASK)])
