"""From what the user gave to a complete config, with everything refused that cannot work."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces

from fdiv_torch.config.defaults import resolve
from fdiv_torch.config.hyperparameters import log_updates
from fdiv_torch.config.settings import Config
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.observations import is_picture
from fdiv_torch.spaces.structure import describe_both, simple_parts
from fdiv_torch.training.limits import Sizes

_LOOSE = 1e4  # Half the range of an action.
_FREE_ON_RESUME = (
    *("steps", "checkpoint_seconds", "threads", "workers", "device", "compile"),
    *("eval_every", "eval_episodes", "init_from", "data", "updates"),
    *("eval_env", "eval_env_kwargs", "info_keys", "max_seconds", "target_return"),
)


def new_config(
    settings: Mapping[str, Any], observations: Space, actions: Space, rows: int = 0
) -> Config:
    """The config of a new run on these spaces, and on a log of that many `rows` if it has one."""
    both = observations, actions
    describe_both(*both)
    tabular = all(isinstance(space, spaces.Discrete) for space in both)
    model, encoder = settings.get("model", "auto"), settings.get("encoder", "auto")
    if model == "auto":
        counted = encoder in ("auto", "flat") and settings.get("method") != "replay"
        counted = counted and not (settings.get("memory") or settings.get("compile"))
        model = "table" if tabular and counted else "mlp"
    if model == "table" and not tabular:
        raise RunError("model table needs Discrete observations and actions: set model to mlp")
    parts = [part for _, part in simple_parts(both[0])]
    pictures = [p for p in parts if model == "mlp" and encoder != "flat" and is_picture(p)]
    config = resolve(settings, model, bool(pictures), not Actions(actions).reals)
    if model == "mlp" and encoder == "auto":
        _warn_of_flattening(parts)
    if config.method == "replay":
        _require_replayable(actions)
    if not config.offline:
        _warn_of_loose_bounds(actions)
    room = Sizes(config, *both).growth
    if config.offline:
        usual = log_updates(rows, config.minibatch, model == "table")
        return config.model_copy(update={"updates": config.updates or usual})
    return config.model_copy(update={"growth": min(config.growth, room)})


def _require_replayable(space: Space) -> None:
    actions = Actions(space)
    if len(actions.choices) + bool(actions.reals) > 1:
        raise RunError(
            f"method replay takes one discrete choice, or continuous actions alone, not {space}"
        )
    for part in actions.parts:
        if isinstance(part, spaces.Box) and not (part.high / 2 - part.low / 2).max() < 1e29:
            raise RunError(f"method replay needs finite action bounds, not {part}")


def _warn_of_flattening(parts: list[Space]) -> None:
    for part in parts:
        if not isinstance(part, spaces.Box) or is_picture(part):
            continue
        if is_picture(spaces.Box(0, 255, part.shape, np.uint8)):
            warnings.warn(
                f"observations of shape {part.shape} are {part.dtype}, and so are flattened: "
                "give a picture as uint8 to have it convolved, or set encoder to flat",
                stacklevel=2,
            )


def _warn_of_loose_bounds(actions: Space) -> None:
    """The bounds are all that says how far to explore."""
    for _, part in simple_parts(actions):
        if isinstance(part, spaces.Box) and (part.high / 2 - part.low / 2).max() >= _LOOSE:
            warnings.warn(
                f"the action bounds of {part!s:.100} are loose. The policy explores their whole "
                "range, or about ±1 where one is infinite, and may never find the useful actions: "
                "declare the range that matters in action_space",
                stacklevel=2,
            )


def require_device(name: str) -> None:
    """Refuse a device that PyTorch does not know, or that this machine lacks."""
    try:
        float(torch.zeros((), dtype=torch.float64, device=name))
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:100]
        raise RunError(f"device {name!r} is not available ({cause}): set device to cpu") from None


def resumed_config(stored: Config, settings: Mapping[str, Any], counts: dict[str, Any]) -> Config:
    """The config of a resumed run. It may not differ from the stored one in what is learned."""
    for key, value in settings.items():
        before = getattr(stored, key)
        if key == "env_kwargs":
            value = {**before, **value}
        unset = value is None or (key, value) == ("model", "auto")
        unset |= key == "encoder" and stored.own_encoder and value not in ("auto", "flat")
        if not unset and key not in _FREE_ON_RESUME and value != before:
            raise RunError(
                f"{key} = {value!r} conflicts with the checkpoint, which has {before!r}: leave it "
                "out, or start a new run"
            )
    free = {key: settings[key] for key in _FREE_ON_RESUME if settings.get(key) is not None}
    fixed = ["steps", "workers"] if stored.offline else ["updates"]
    for key in fixed if stored.data else ["data", *fixed]:
        if free.get(key, before := getattr(stored, key)) != before:
            source = "a log, for a number of updates" if stored.offline else "an environment"
            raise RunError(f"{key} conflicts with the checkpoint, which learns from {source}")
    config = stored.model_copy(update=free | {"data": free.get("data") or stored.data})
    key, done = ("updates", counts["updates"]) if stored.offline else ("steps", counts["env_steps"])
    if (total := getattr(config, key)) < min(done, getattr(stored, key)):
        raise RunError(f"{key} = {total} conflicts with the {done} already taken")
    return config
