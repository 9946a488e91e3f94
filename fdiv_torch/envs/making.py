"""Making an environment from an id, with a remedy when that fails."""

import warnings
from typing import Any

import gymnasium as gym

from fdiv_torch.errors import RunError


def make_env(env_id: str, kwargs: dict[str, Any]) -> gym.Env:
    """`gymnasium.make`, which also takes `module:Id`."""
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
        raise RunError(f"environment {env_id!r} failed with env_kwargs {kwargs}: {error}") from error
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return env
