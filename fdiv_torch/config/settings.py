"""The settings of a run: their types, ranges and defaults."""

import difflib
import os
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError

from fdiv_torch._imports import parse_call
from fdiv_torch.config.hyperparameters import (
    Count,
    Positive,
    Real,
    Settings,
    Whole,
)
from fdiv_torch.config.literals import pack
from fdiv_torch.errors import RunError


def _packed(kwargs: Any) -> Any:
    return pack(dict(kwargs)) if isinstance(kwargs, Mapping) else kwargs


def _calls(wrappers: Any) -> Any:
    """Each wrapper as "module:Name(arguments)". It may come as {path: kwargs} or as a class."""
    calls = []
    for wrapper in wrappers if isinstance(wrappers, list | tuple) else [wrappers]:
        if isinstance(wrapper, Mapping) and len(wrapper) == 1:
            (wrapper,) = wrapper.items()
        path, kwargs = wrapper if isinstance(wrapper, list | tuple) else (wrapper, {})
        if callable(path) and "<" not in getattr(path, "__qualname__", "<"):
            path = f"{path.__module__}:{path.__qualname__}"
        if not (isinstance(path, str) and isinstance(kwargs, Mapping)):
            raise ValueError("should be import paths, like 'module:Name(size=4)', or use a factory")
        arguments = ", ".join(f"{key}={value!r}" for key, value in kwargs.items())
        calls.append(f"{path}({arguments})" if kwargs else path)
        parse_call(calls[-1])
    return calls


def _names(names: Any) -> Any:
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


Location = Annotated[str, BeforeValidator(lambda x: os.fspath(x) if isinstance(x, PathLike) else x)]
Names = Annotated[tuple[str, ...], BeforeValidator(_names)]


class Config(Settings):
    """Every key of a config file, and every flag. These defaults are those of model "mlp"."""

    env: str = ""
    """Gymnasium id, or module:Id for your own."""
    env_kwargs: Annotated[dict[str, Any], BeforeValidator(_packed)] = Field({})
    """Constructor arguments; as a flag, 'g=9.8, max_episode_steps=300'."""
    wrappers: Annotated[tuple[str, ...], BeforeValidator(_calls)] = ()
    """Innermost first, each like 'gymnasium.wrappers:FrameStackObservation(stack_size=4)'."""
    model: Literal["auto", "table", "mlp", "fourier"] = "auto"
    """The value function: table, mlp or fourier. auto takes a table if both spaces are Discrete."""
    steps: Count = 100_000
    """Total environment steps."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    """Seeds the environments, the networks and the sampling."""
    divergence: Literal["alpha", "jensen_shannon", "custom"] = "alpha"
    """alpha or jensen_shannon. custom marks one passed from Python."""
    alpha: Real = 0.5
    """Which α-divergence: 1 is KL(new ‖ old), 0 is KL(old ‖ new), 0.5 Hellinger, 2 Pearson."""

    num_envs: Annotated[Count, Field(le=65_536)] = 8
    """Copies of the environment that are stepped together."""
    workers: Annotated[Count, Field(le=4096)] = 1
    """Processes that step the copies. The results do not depend on it."""
    eval_every: Annotated[Whole, Field(ge=0)] = 0
    """Steps or updates between evaluations, which keep the best policy. 0 is never."""
    eval_episodes: Count = 10
    """Episodes in each evaluation."""
    eval_env: str = ""
    """The environment of those evaluations, if it is not env."""
    eval_env_kwargs: Annotated[dict[str, Any], BeforeValidator(_packed)] = Field({})
    """Its arguments. Without eval_env, they go over env_kwargs."""
    info_keys: Names = ()
    """Numbers in the environment's info to log; as a flag, A,B."""
    max_seconds: Positive | None = None
    """Stop after this long. A resumed run gets as long again."""
    target_return: Real | None = None
    """Stop when an evaluation, or without eval_every the last 20 episodes, averages this."""
    init_from: Location = ""
    """The folder of a run whose networks and statistics to begin with."""

    data: Location = ""
    """A log to learn from, in place of playing: Minari, HDF5, NPZ, CSV or Parquet."""
    updates: Count | None = None
    """The most gradient steps of each network on a log. By default 3,000, or ten passes."""
    obs_columns: Names = ()
    """The log's columns of observations; as a flag, A,B or 'user_*'. By default found by name."""
    action_columns: Names = ()
    """Its columns of actions."""
    reward_column: str = ""
    """Its column of rewards."""
    categorical_columns: Names = ()
    """Its columns whose numbers are labels. Text needs no mention."""
    propensity_column: str = ""
    """Its column of the probability that each action had. By default that is estimated."""
    weight_column: str = ""
    """Its column of how many rows, or how much of the population, each row stands for."""
    unit_column: str = ""
    """Its column whose equal values mark rows that are not independent, such as a customer's."""
    one_step: bool = False
    """Whether each of its rows is a decision of its own."""
    episode_column: str = ""
    """Its column that says which rows belong together, such as a customer's number."""
    time_column: str = ""
    """Its column that puts those in order."""
    decimal: Literal["", ".", ","] = ""
    """The decimal mark of its columns that could be read either way, such as one of 1,250."""
    date_order: Literal["", "dmy", "mdy"] = ""
    """The order of its dates that could be read either way, such as a column of 01/02/2024."""
    action_kind: Literal["auto", "discrete", "continuous"] = "auto"
    """What its actions are, if neither it nor env says."""

    encoder: Annotated[str, Field(pattern=r"^(auto|flat|custom|[\w.]+[:.][\w.]+)$")] = "auto"
    """module:function that makes your own. auto convolves pictures, and flat does not."""
    policy_keys: Names = ()
    """The keys of a Dict observation that the policy sees. The value function sees all."""
    hidden: Annotated[tuple[Annotated[Count, Field(le=4096)], ...], Field(max_length=16)] = (64, 64)
    """Widths of the hidden layers; as a flag, 64,64."""
    activation: Literal["auto", "tanh", "relu", "silu"] = "auto"
    """auto is tanh in the policy and relu in the value function."""
    memory: Annotated[Whole, Field(ge=0, le=4096)] = 0
    """Units of a recurrent state, in the policy and in the value function. 0 is none."""
    features: Annotated[Count, Field(le=4096)] = 150
    """Number of Fourier features."""
    bandwidth: Positive = 1.5
    """Their length scale, in standard deviations of the observations."""

    device: str = "cpu"
    """Where the networks live, as PyTorch names it."""
    threads: Annotated[Count, Field(le=1024)] = 1
    """PyTorch threads during the run."""
    checkpoint_seconds: Annotated[Real, Field(ge=0)] = 30.0
    """Seconds between checkpoints."""

    @property
    def offline(self) -> bool:
        """Whether the run learns from its log alone."""
        return is_offline(vars(self))

    @property
    def own_encoder(self) -> bool:
        """Whether the networks begin with a module of the user's."""
        return self.encoder not in ("auto", "flat")


KEYS = [key for key in Config.model_fields if key not in Settings.model_fields]
KEYS += Settings.model_fields

# What Stable-Baselines3 and CleanRL call our settings.
_ELSEWHERE = {
    theirs: ours
    for names, ours in {
        "learning_rate lr": "policy_lr and critic_lr",
        "ent_coef": "entropy_bonus",
        "total_timesteps n_timesteps": "steps",
        "n_envs": "num_envs",
        "n_steps num_steps": "iteration_steps, for all copies together",
        "batch_size minibatch_size num_minibatches": "minibatch",
        "n_epochs update_epochs": "policy_steps and critic_steps",
        "gae_lambda": "td_lambda",
        "clip_range clip_coef target_kl": "bound",
        "net_arch policy_kwargs": "hidden",
        "eval_freq": "eval_every",
        "n_eval_episodes": "eval_episodes",
        "env_id": "env",
        "env_wrapper": "wrappers",
        "tensorboard_log": "out",
    }.items()
    for theirs in names.split()
}
LOG_KEYS = (
    *("obs_columns", "action_columns", "reward_column", "action_kind", "categorical_columns"),
    *("propensity_column", "weight_column", "one_step", "episode_column", "time_column"),
    *("unit_column", "decimal", "date_order"),
)


def is_offline(settings: Mapping[str, Any]) -> bool:
    """Whether these settings learn from a log alone. With replay, a log only starts the buffer."""
    return bool(settings.get("data")) and settings.get("method") != "replay"


def checked(settings: Mapping[str, Any], source: str = "") -> dict[str, Any]:
    """The given settings in their proper types. An error starts with `source`."""
    try:
        config = Config.model_validate(dict(settings))
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        if key in Config.model_fields:
            cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
            raise RunError(f"{source}{key} = {settings[key]!r:.80}: {cause}") from None
        if isinstance(settings.get(key), dict) and not key.lower().startswith("env"):
            raise RunError(f"{source}unknown section [{key}]: keys go at the top level") from None
        if key in _ELSEWHERE:
            raise RunError(f"{source}unknown key {key!r}; here it is {_ELSEWHERE[key]}") from None
        nearest = difflib.get_close_matches(key.lower(), Config.model_fields, 1, 0)[0]
        raise RunError(f"{source}unknown key {key!r}; the nearest is {nearest!r}") from None
    given = {key: getattr(config, key) for key in settings if settings[key] is not None}
    if "eta" in given and "bound" in given:
        raise RunError(f"{source}eta and bound are alternatives: give one")
    return given


def overlay(base: Mapping[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    """`top` over `base`. Either of eta and bound displaces the other."""
    merged = {**base, **top}
    if "eta" in top:
        merged["bound"] = None
    elif "bound" in top:
        merged["eta"] = None
    if "env_kwargs" in top and base.get("env") == merged.get("env"):
        merged["env_kwargs"] = {**base.get("env_kwargs", {}), **top["env_kwargs"]}
    return merged
