"""The settings of a run: their types, ranges and defaults."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue, ValidationError

from fdiv_torch.errors import RunError

MAX_ITERATION_STEPS = 10_000_000


def _number(value: Any) -> Any:
    """Read flags such as "1e5", and keep true from passing for 1."""
    if isinstance(value, bool):
        raise ValueError("should be a number")
    for parse in (int, float) if isinstance(value, str) else ():
        try:
            return parse(value)
        except ValueError:
            continue
    return value


Real = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Positive = Annotated[Real, Field(gt=0)]
Count = Annotated[Whole, Field(ge=1)]
Fraction = Annotated[Real, Field(ge=0, le=1)]


class Config(BaseModel):
    """Every key of a config file, and every flag. These defaults are those of model "mlp"."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    env: str = ""
    """Gymnasium id, or module:Id for your own."""
    env_kwargs: dict[str, JsonValue] = {}
    """Constructor arguments; as a flag, 'g=9.8, max_episode_steps=300'."""
    model: Literal["auto", "table", "mlp", "fourier"] = "auto"
    """The value function: table, mlp or fourier. auto takes a table if both spaces are Discrete."""
    steps: Count = 100_000
    """Total environment steps."""
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    """Seeds the environments, the networks and the sampling."""

    divergence: Literal["alpha", "jensen_shannon", "custom"] = "alpha"
    """alpha or jensen_shannon. custom marks one passed from Python."""
    alpha: Real = 0.5
    """Which α-divergence: 1 is KL, 0 reverse KL, 0.5 Hellinger, 2 Pearson."""
    bound: Positive | None = 0.1
    """The divergence of each update. It replaces eta."""
    eta: Positive | None = None
    """The first temperature, in units of reward. It replaces bound."""
    eta_decay: Annotated[Positive, Field(le=1)] = 1.0
    """Multiplies eta after each iteration."""
    eta_floor: Annotated[Positive, Field(le=1)] = 0.1
    """η stays above this fraction of its highest value. With eta, the default is 0.01."""
    gamma: Fraction = 0.995
    """The discount. 1 is the paper's average reward."""
    td_lambda: Fraction | Literal["off"] = 0.9
    """λ of the detached return targets. off is the paper's one-step dual."""

    num_envs: Annotated[Count, Field(le=4096)] = 8
    """Environments stepped together."""
    iteration_steps: Annotated[Count, Field(le=MAX_ITERATION_STEPS)] = 512
    """Environment steps for each policy update."""
    solver: Literal["adam", "newton"] = "adam"
    """adam, or newton for table and fourier."""
    unsampled: Literal["baseline", "keep"] = "baseline"
    """In a table, an unsampled action gets weight 1 (baseline) or holds its probability (keep)."""

    hidden: Annotated[tuple[Annotated[Count, Field(le=4096)], ...], Field(max_length=16)] = (64, 64)
    """Widths of the hidden layers; as a flag, 64,64."""
    features: Annotated[Count, Field(le=4096)] = 150
    """Number of Fourier features."""
    bandwidth: Positive = 1.5
    """Their length scale, in standard deviations of the observations."""
    minibatch: Count = 256
    """Rows for each gradient step of a network."""
    critic_steps: Count = 30
    """Gradient steps of an mlp value function in each iteration."""
    critic_lr: Positive = 0.005
    """Their learning rate."""
    policy_steps: Count = 20
    """Gradient steps of a policy network in each iteration."""
    policy_lr: Positive = 0.0015
    """Their learning rate."""
    entropy_bonus: Annotated[Real, Field(ge=0)] = 0.01
    """Keeps noisy weights from making a softmax network deterministic too soon."""

    threads: Annotated[Count, Field(le=1024)] = 1
    """PyTorch threads during the run."""
    checkpoint_seconds: Annotated[Real, Field(ge=0)] = 30.0
    """Seconds between checkpoints."""


MODEL_DEFAULTS: dict[str, dict[str, Any]] = {
    "mlp": {},
    "table": {"iteration_steps": 2000, "bound": 0.2, "gamma": 0.99, "td_lambda": "off"},
    "fourier": {"iteration_steps": 1000, "gamma": 0.95, "td_lambda": "off"},
}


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


def resolve(settings: Mapping[str, Any], model: str) -> Config:
    """Fill in the defaults of `model`, and refuse settings that contradict each other."""
    defaults = MODEL_DEFAULTS[model]
    if settings.get("gamma") == 1:
        defaults = {**defaults, "td_lambda": "off"}
    if settings.get("eta") is not None:
        defaults = {**defaults, "eta_floor": 0.01}
    given = {key: value for key, value in settings.items() if value is not None}
    config = Config(**overlay(defaults, {**given, "model": model}))
    if config.gamma == 1 and config.td_lambda != "off":
        raise RunError("td_lambda needs gamma below 1: lower gamma, or set td_lambda to off")
    if config.solver == "newton" and model == "mlp":
        raise RunError("solver newton needs a linear value function: set model to fourier")
    if config.iteration_steps < config.num_envs:
        raise RunError(f"iteration_steps must be at least num_envs, which is {config.num_envs}")
    return config
