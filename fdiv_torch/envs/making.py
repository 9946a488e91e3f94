"""Making environments, with a remedy when that fails."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from fdiv_torch.errors import RunError

EnvFactory = Callable[..., gym.Env]


def make_env(source: str | EnvFactory, kwargs: dict[str, Any]) -> gym.Env:
    """From a Gymnasium id, `module:Id` or a factory."""
    if isinstance(source, str):
        return _from_id(source, kwargs)
    env = source(**kwargs) if callable(source) else None
    if not isinstance(env, gym.Env):
        raise RunError(f"env must be an id, or a function that makes one gymnasium.Env: {source!r}")
    return env


def vectorise(envs: list[gym.Env]) -> gym.vector.VectorEnv:
    """Step `envs` together, and leave their resets to the caller."""
    if len({id(env.unwrapped) for env in envs}) < len(envs):
        raise RunError("env must make a new environment each time that it is called")
    makers = [partial(envs.__getitem__, index) for index in range(len(envs))]
    return gym.vector.SyncVectorEnv(makers, copy=False, autoreset_mode="Disabled")


def _from_id(env_id: str, kwargs: dict[str, Any]) -> gym.Env:
    if not env_id:
        raise RunError("no environment: name a config or --env ID; from Python, pass env=")
    try:
        # Gymnasium warns before it refuses a retired id. The refusal alone says it all.
        with warnings.catch_warnings(record=True) as caught:
            env = gym.make(env_id, **kwargs)
    except (gym.error.DependencyNotInstalled, ImportError) as error:
        remedy = " (install it, or put its folder on PYTHONPATH)" if ":" in env_id else ""
        raise RunError(f"environment {env_id!r} cannot be loaded: {error}{remedy}") from error
    except gym.error.DeprecatedEnv as error:
        raise RunError(f"environment {env_id!r} is retired: {error}") from error
    except gym.error.Error as error:
        raise RunError(
            f"environment {env_id!r} is unknown: {error} gymnasium.pprint_registry() lists the "
            "ids; give your own as module:Id"
        ) from error
    except (TypeError, ValueError, KeyError, AssertionError) as error:
        raise RunError(
            f"environment {env_id!r} failed with env_kwargs {kwargs}: {error}"
        ) from error
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return env
