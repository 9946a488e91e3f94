"""Gymnasium spaces to and from the arrays that policies use."""

from typing import Any

import numpy as np
from gymnasium import Env, Space, spaces
from gymnasium.vector.utils import batch_space, iterate

from fdiv_torch.errors import RunError


def describe(space: Space) -> dict[str, Any]:
    """A space as plain data, which a checkpoint can hold. Unsupported kinds are refused."""
    if isinstance(space, spaces.Dict):
        parts = [(key, describe(part)) for key, part in space.spaces.items()]
        return {"kind": "Dict", "parts": parts}
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [describe(part) for part in space.spaces]}
    for kind, names in _ARGUMENTS.items():
        if isinstance(space, getattr(spaces, kind)):
            arguments = {name: np.asarray(getattr(space, name)).tolist() for name in names}
            return {"kind": kind, "dtype": str(space.dtype), **arguments}
    raise RunError(
        f"{type(space).__name__} observations are not supported: use Box, Discrete, "
        "MultiDiscrete, MultiBinary, or a Tuple or Dict of those"
    )


_ARGUMENTS = {
    "Box": ("low", "high"),
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start"),
    "MultiBinary": ("n",),
}


def rebuild(data: dict[str, Any]) -> Space:
    """The inverse of `describe`."""
    match data["kind"]:
        case "Dict":
            return spaces.Dict([(key, rebuild(part)) for key, part in data["parts"]])
        case "Tuple":
            return spaces.Tuple([rebuild(part) for part in data["parts"]])
        case "Box":
            low, high = (np.array(data[end], dtype=data["dtype"]) for end in ("low", "high"))
            return spaces.Box(low, high, dtype=low.dtype.type)
        case "Discrete":
            return spaces.Discrete(data["n"], start=data["start"])
        case "MultiDiscrete":
            return spaces.MultiDiscrete(data["nvec"], start=data["start"])
    return spaces.MultiBinary(data["n"])


def check_spaces(observations: Space, actions: Space) -> None:
    """Refuse, by name, any space that training cannot use."""
    describe(observations)
    if not isinstance(actions, spaces.Discrete | spaces.Box):
        raise RunError(f"{type(actions).__name__} actions are not supported: use Discrete or Box")


def require_same(env: Env, described: list[dict[str, Any]]) -> None:
    """Refuse an environment whose spaces are not those that a policy was trained on."""
    for space, data in zip((env.observation_space, env.action_space), described, strict=True):
        if describe(space) != data:
            raise RunError(f"the environment has {space}, but the policy needs {rebuild(data)}")


class Observations:
    """Encodes batches from a vector environment: as table indices, or as flat float32 rows."""

    def __init__(self, space: Space, as_index: bool) -> None:
        self.space, self.as_index = space, as_index
        self.size = spaces.flatdim(space)
        self.discrete = np.dtype(spaces.flatten_space(space).dtype).kind != "f"
        self._batched = batch_space(space, 1)

    def encode(self, batch: Any) -> np.ndarray:
        """A fresh array, (n,) or (n, size), whatever the environment does with its own."""
        if isinstance(self.space, spaces.Box):
            return np.array(batch, dtype=np.float32).reshape(len(batch), self.size)
        if self.as_index:
            assert isinstance(self.space, spaces.Discrete)
            return batch.astype(np.int64) - self.space.start
        rows = [spaces.flatten(self.space, obs) for obs in iterate(self._batched, batch)]
        return np.array(rows, dtype=np.float32)

    def encode_one(self, obs: Any) -> np.ndarray:
        """One observation, checked, as a batch of one."""
        if not _fits(self.space, obs):
            raise ValueError(f"obs must be one finite observation from {self.space}, got {obs!r}")
        if isinstance(self.space, spaces.Box) or self.as_index:
            return self.encode(np.asarray(obs)[None])
        return np.array([spaces.flatten(self.space, obs)], dtype=np.float32)


def _fits(space: Space, obs: Any) -> bool:
    """Like `space.contains`, but blind to the bounds and dtype of a Box, which few envs keep."""
    if isinstance(space, spaces.Dict):
        keyed = isinstance(obs, dict) and obs.keys() >= space.spaces.keys()
        return keyed and all(_fits(part, obs[key]) for key, part in space.spaces.items())
    if isinstance(space, spaces.Tuple):
        sized = isinstance(obs, tuple | list) and len(obs) == len(space)
        return sized and all(map(_fits, space.spaces, obs))
    array = np.asarray(obs)
    if array.shape != space.shape or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        return False
    if isinstance(space, spaces.Box):
        return True
    exact = array.astype(space.dtype)
    return bool((exact == array).all()) and space.contains(exact)


class Actions:
    """Decodes a policy's choices into what `env.step` takes.

    For a Box, [-1, 1] spans the bounds, and what lies outside is clipped. An axis with an infinite
    bound keeps its own scale, centred on the point nearest to 0.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.discrete = isinstance(space, spaces.Discrete)
        self.size = spaces.flatdim(space)
        if isinstance(space, spaces.Box):
            self._low, self._high = low, high = space.low.astype(float), space.high.astype(float)
            bounded = (low > -1e30) & (high < 1e30)  # The largest float often stands for infinity.
            near, far = np.where(bounded, low, -1) / 2, np.where(bounded, high, 1) / 2
            self._centre, self._radius = (far + near).clip(low, high), far - near

    def decode(self, choices: np.ndarray) -> np.ndarray:
        """(n,) indices or (n, size) numbers to a batch of actions."""
        if isinstance(self.space, spaces.Discrete):
            return choices + self.space.start
        actions = self._centre + self._radius * choices.reshape(len(choices), *self._low.shape)
        if np.dtype(self.space.dtype).kind != "f":
            actions = actions.round()
        return np.minimum(np.maximum(actions, self._low), self._high).astype(self.space.dtype)
