"""The wrappers around an environment, and the statistics that normalising ones keep."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorWrapper

from fdiv_torch.envs.protocol import Statistics
from fdiv_torch.errors import RunError

_MOMENTS = "mean", "var", "count"
_OBSERVED, _PAID = "obs_rms", "return_rms"  # Where Gymnasium's wrappers keep those.


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, then the environment itself."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env
    yield env


def running_moments(env: Any) -> list[tuple[Any, str]]:
    """Each normalising wrapper, with the attribute that holds its running mean and variance."""
    env = vars(env).get("vector_env", env)
    found = [(layer, kind) for layer in layers(env) for kind in (_OBSERVED, _PAID)]
    return [(w, kind) for w, kind in found if all(hasattr(vars(w).get(kind), m) for m in _MOMENTS)]


def statistics_of(env: Any) -> Statistics:
    """What such wrappers have learned."""
    return [
        {"kind": kind} | {m: np.asarray(getattr(vars(layer)[kind], m)).tolist() for m in _MOMENTS}
        for layer, kind in running_moments(env)
    ]


def restore(env: Any, statistics: Statistics, frozen: bool = False) -> None:
    """Give such wrappers their `statistics` back.

    If `frozen`, they learn no more, and rewards keep their own scale so that returns compare.
    """
    for kind in (_OBSERVED, _PAID):
        wrappers = [layer for layer, has in running_moments(env) if has == kind]
        stored = [entry for entry in statistics if entry["kind"] == kind]
        if kind == _OBSERVED and len(wrappers) < len(stored):
            raise RunError("the policy was trained inside NormalizeObservation: add it here too")
        for layer, entry in zip(wrappers, stored, strict=False):
            if frozen:
                layer.update_running_mean = False
            moments = vars(layer)[kind]
            for name in () if frozen and kind == _PAID else _MOMENTS:
                dtype = np.result_type(np.asarray(getattr(moments, name)), np.float32)
                setattr(moments, name, np.asarray(entry[name], dtype))


def normalises_observations(statistics: Statistics) -> bool:
    """Whether a wrapper stood between the raw observations and the policy, with these numbers."""
    return any(entry["kind"] == _OBSERVED for entry in statistics)
