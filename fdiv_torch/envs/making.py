"""Making environments, with a remedy when that fails."""

import copy
import inspect
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import VectorEnv

from fdiv_torch._imports import imported, parse_call
from fdiv_torch.envs.tensors import Simulator, device_of, has_copies
from fdiv_torch.envs.vector import FirstOfVector
from fdiv_torch.errors import RunError, cause

EnvFactory = Any  # A vector or a tensor environment, or a function that makes any environment.


@dataclass
class Recipe:
    """How to make the environment of a run, in this process or another.

    Attributes:
        source: a Gymnasium id, `module:Id`, a factory, or a vector or a tensor environment.
        kwargs: its arguments. Each environment gets a copy of its own.
        wrappers: calls such as "gymnasium.wrappers:FrameStackObservation(4)", innermost first.
    """

    source: str | EnvFactory
    kwargs: dict[str, Any]
    wrappers: tuple[str, ...] = ()
    spec: EnvSpec | None = field(init=False)
    _made: WeakValueDictionary[int, Any] = field(init=False, default_factory=WeakValueDictionary)

    def __post_init__(self) -> None:
        # Another process may not have the ids that this one has registered.
        self.spec = gym.registry.get(self.source) if isinstance(self.source, str) else None

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_made"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _made=WeakValueDictionary())

    def fits(self) -> bool:
        """Whether `source` is a factory that takes `kwargs`."""
        return _takes(self.source, **self.kwargs)

    def make(self, *, window: bool = True, filmed: bool = False) -> gym.Env:
        """A new environment. It may open a `window`, or be `filmed` and render to arrays."""
        source, kwargs = self.source, copy.deepcopy(self.kwargs)
        maker = source if self.spec is None else self.spec.entry_point
        if filmed and (isinstance(maker, str) or _takes(maker, render_mode=None)):
            kwargs["render_mode"] = "rgb_array"
        elif not window and kwargs.get("render_mode") == "human":
            kwargs["render_mode"] = None
        env: Any
        if isinstance(source, str):
            if self.spec is not None:
                gym.registry.setdefault(source, self.spec)
            env = _from_id(source, kwargs)
        else:
            env = _from_factory(source, kwargs)
        if has_copies(env) and (device := device_of(env)) is not None:
            return self._unwrapped(Simulator(env, device, owned=env is not source))
        if not isinstance(env, gym.Env | VectorEnv):
            raise RunError(f"{type(env).__name__} gives no tensors, so it must be a VectorEnv")
        if id(env.unwrapped) in self._made:
            raise RunError(
                "env must make a new environment each time that it is called; for a simulator "
                "that has one instance, set num_envs = 1"
            )
        self._made[id(env.unwrapped)] = env.unwrapped
        if isinstance(env, VectorEnv):
            return self._unwrapped(FirstOfVector(env, owned=env is not source))
        with suppress(AttributeError):  # For a factory that does not pass the mode on.
            if filmed:
                env.unwrapped.render_mode = "rgb_array"
            elif not window and env.unwrapped.render_mode == "human":
                env.unwrapped.render_mode = None
        for call in self.wrappers:
            env = _wrapped(env, call)
        return env

    def _unwrapped(self, copies: gym.Env) -> gym.Env:
        if self.wrappers:
            copies.close()
            raise RunError("wrappers cannot go around a vector environment: wrap it in env")
        return copies


def _takes(factory: Any, /, **kwargs: Any) -> bool:
    with suppress(TypeError, ValueError):
        inspect.signature(factory).bind_partial(**kwargs)
        return True
    return False


def _from_factory(factory: Any, kwargs: dict[str, Any]) -> Any:
    made = isinstance(factory, VectorEnv) or has_copies(factory)
    if made and kwargs:
        raise RunError("env_kwargs cannot reach a vector environment that is made already")
    try:
        env = factory(**kwargs) if callable(factory) and not made else factory
    except TypeError as error:
        if not kwargs or _takes(factory, **kwargs):
            raise
        raise RunError(f"env does not take env_kwargs {kwargs!r:.200}: {error}") from error
    if not (
        isinstance(env, VectorEnv)
        or has_copies(env)
        or (callable(factory) and isinstance(env, gym.Env))
    ):
        old = any(kind.__module__ == "gym.core" for kind in type(env).__mro__)
        remedy = "; for the old Gym API, wrap it in shimmy.GymV21CompatibilityV0" if old else ""
        raise RunError(
            "env must be an id, a gymnasium.vector.VectorEnv, a tensor environment, or a function "
            f"that makes one of those or a gymnasium.Env, not {env!r:.80}{remedy}"
        )
    return env


def _wrapped(env: gym.Env, call: str) -> gym.Env:
    path, args, kwargs = parse_call(call)
    wrapper = imported(path, "wrapper")
    try:
        wrapped = wrapper(env, *args, **kwargs)
    except (TypeError, ValueError, AssertionError, gym.error.Error) as error:
        raise RunError(f"wrapper {call} failed: {cause(error)}") from error
    if not isinstance(wrapped, gym.Env):
        raise RunError(f"wrapper {call} must return a gymnasium.Env, not {wrapped!r:.80}")
    return wrapped


def _from_id(env_id: str, kwargs: dict[str, Any]) -> gym.Env:
    if not env_id:
        raise RunError("no environment: name a config or --env ID; from Python, pass env=")
    try:
        # Gymnasium warns before it refuses a retired id. The refusal alone says it all.
        # Its checker looks at the first step only, and refuses things that work here.
        with warnings.catch_warnings(record=True) as caught:
            env = gym.make(env_id, **{"disable_env_checker": True, **kwargs})
    except (gym.error.DependencyNotInstalled, ImportError) as error:
        remedy = " (install it, or put its folder on PYTHONPATH)" if ":" in env_id else ""
        raise RunError(
            f"environment {env_id!r} cannot be loaded: {cause(error)}{remedy}"
        ) from error
    except gym.error.DeprecatedEnv as error:
        raise RunError(f"environment {env_id!r} is retired: {error}") from error
    except gym.error.UnregisteredEnv as error:
        raise RunError(
            f"environment {env_id!r} is unknown: {error} gymnasium.pprint_registry() lists the "
            "ids; give your own as module:Id"
        ) from error
    except (TypeError, ValueError, KeyError, AssertionError, gym.error.Error) as error:
        raise RunError(
            f"environment {env_id!r} failed with env_kwargs {kwargs}: {cause(error)}"
        ) from error
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return env
