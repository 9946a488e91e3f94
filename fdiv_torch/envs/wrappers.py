"""The wrappers around an environment: their masks, and the statistics of normalising ones."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorWrapper

from fdiv_torch.envs.inside import in_copies
from fdiv_torch.envs.protocol import Statistics
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.structure import MASK, has_mask

_MOMENTS = "mean", "var", "count"
_OBSERVED, _PAID = "obs_rms", "return_rms"  # Where Gymnasium's wrappers keep those.


def layers(env: Any) -> Iterator[Any]:
    """The wrappers from the outside in, then the environment itself."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env
    yield env


def mask_method(env: Any) -> Callable[[], Any] | None:
    """The outermost `action_masks`."""
    return next(filter(callable, (getattr(x, "action_masks", None) for x in layers(env))), None)


def observes_mask(env: Any, _: None = None) -> bool:
    """Whether the observations have a mask at any layer, or in the copies of a vector."""
    names = "observation_space", "single_observation_space"
    spaces = (getattr(layer, name, None) for layer in layers(env) for name in names)
    return any(map(has_mask, spaces)) or any(in_copies(env, observes_mask))


def warn_of_hidden_mask() -> None:
    warnings.warn(
        f"a wrapper hides the observation's {MASK}, so it is not obeyed: leave that wrapper out, "
        "or give the mask in info",
        stacklevel=1,
    )


def statistics_of(env: Any, _: None = None) -> Statistics:
    """What the normalising wrappers have learned. Of a vector's copies, the first counts."""
    env = vars(env).get("vector_env", env)
    own = [
        {"kind": kind} | {m: np.asarray(getattr(vars(layer)[kind], m)).tolist() for m in _MOMENTS}
        for layer, kind in _normalising(env)
    ]
    return own + next(iter(in_copies(env, statistics_of)), [])


def restore(env: Any, statistics: Statistics, frozen: bool = False) -> None:
    """Give the normalising wrappers their `statistics` back.

    If `frozen`, they learn no more, and rewards keep their own scale so that returns compare.
    """
    if not (statistics or frozen):
        return
    has, needs = ([x["kind"] for x in s].count(_OBSERVED) for s in (statistics_of(env), statistics))
    if has < needs:
        raise RunError("the policy was trained inside NormalizeObservation: add it here too")
    _restore(statistics, frozen, vars(env).get("vector_env", env))


def _restore(statistics: Statistics, frozen: bool, env: Any, _: None = None) -> None:
    left = list(statistics)
    for layer, kind in _normalising(env):
        if entry := next((entry for entry in left if entry["kind"] == kind), None):
            left.remove(entry)
        if frozen and kind == _PAID:
            entry = {"mean": 0.0, "var": 1.0, "count": vars(layer)[kind].count}
        if entry is None:
            continue
        if frozen:
            layer.update_running_mean = False
        moments = vars(layer)[kind]
        for name in _MOMENTS:
            dtype = np.result_type(np.asarray(getattr(moments, name)), np.float32)
            setattr(moments, name, np.asarray(entry[name], dtype))
    in_copies(env, partial(_restore, left, frozen))


def _normalising(env: Any) -> list[tuple[Any, str]]:
    """Each normalising wrapper, with the attribute that holds its running mean and variance."""
    found = [(layer, kind) for layer in layers(env) for kind in (_OBSERVED, _PAID)]
    return [(w, kind) for w, kind in found if all(hasattr(vars(w).get(kind), m) for m in _MOMENTS)]


def normalises_observations(statistics: Statistics) -> bool:
    """Whether a wrapper stood between the raw observations and the policy, with these numbers."""
    return any(entry["kind"] == _OBSERVED for entry in statistics)
