"""The defaults of each kind of run, and the settings that cannot go together."""

from collections.abc import Mapping
from typing import Any

from fdiv_torch.config.hyperparameters import (
    BUFFER,
    DISCRETE_REPLAY,
    LOG,
    ON_POLICY,
    PAPER,
    PICTURES,
    REPLAY,
    TABLE,
    Settings,
)
from fdiv_torch.config.settings import LOG_KEYS, Config, is_offline
from fdiv_torch.errors import RunError

# What replaces the defaults of `Config`, for each kind of run.
DEFAULTS: dict[str, dict[str, Any]] = {
    "pictures": PICTURES | {"activation": "relu"},
    "table": TABLE,
    "fourier": PAPER | {"iteration_steps": 1000, "gamma": 0.95},
    "paper": PAPER,
    "replay": REPLAY | {"hidden": (128, 128), "activation": "relu", "num_envs": 4},
    "discrete replay": DISCRETE_REPLAY,
    "data": LOG | {"alpha": 2.0},
    "paper's table": {"iteration_steps": 2000, "bound": 0.2},
}
_TABLE_COPIES = 20  # Counts need no long trajectories, and more copies share the cost of acting.
_LEAST_STEPS = 8  # Of each copy in a batch, by default.
_STEPS_OF_MANY = 16  # The same, where two networks learn from many copies.
_BOUND_OF_MANY = 0.3  # At twice this, some pendulums end up stuck in a few starts.
_OFFLINE = "updates", *LOG_KEYS
_ONLINE = "steps", "workers", "info_keys", *ON_POLICY


def resolve(
    settings: Mapping[str, Any], model: str, pictures: bool = False, discrete: bool = False
) -> Config:
    """Fill in the defaults of `model`, and refuse settings that contradict each other."""
    given = {key: value for key, value in settings.items() if value is not None} | {"model": model}
    for_the_dual = given.keys() & {"solver", "unsampled"} or given.get("td_lambda", "off") != "off"
    if model == "table" and for_the_dual:
        given.setdefault("method", "paper")
    paper = given.get("method") == "paper"
    logged, replay = is_offline(given), given.get("method") == "replay"
    kinds = {"pictures": pictures and not (logged or replay), model: True, "paper": paper}
    kinds |= {"replay": replay, "discrete replay": replay and discrete, "data": logged}
    kinds["paper's table"] = paper and model == "table"
    counting = model == "table" and not (paper or logged or "iteration_steps" in given)
    copies = _TABLE_COPIES if counting else Config.model_fields["num_envs"].default
    defaults: dict[str, Any] = {"num_envs": copies}
    for kind, own in DEFAULTS.items():
        defaults |= own if kinds.get(kind) else {}
    defaults["num_envs"] = max(defaults["num_envs"], given.get("workers", 1))
    if not logged:
        usual = defaults.get("iteration_steps", Config.model_fields["iteration_steps"].default)
        defaults["iteration_steps"] = max(usual, _LEAST_STEPS * (defaults | given)["num_envs"])
    if model == "mlp" and not (logged or replay or paper or pictures or "iteration_steps" in given):
        defaults |= _for_copies(int((defaults | given)["num_envs"]))
    try:
        config = Config.completed(given, defaults)
    except ValueError as error:
        raise RunError(str(error)) from None
    if misplaced := config.changed(*_ONLINE if logged else _OFFLINE[: 1 if config.data else None]):
        remedy = (
            "does not apply to data, which runs for updates"
            if logged
            else "needs data, and no replay"
        )
        raise RunError(f"{misplaced[0]} {remedy}: leave it out of the flags and the config")
    for key in ("memory", "compile", "policy_keys"):
        other = beyond_the_default_learner(config) or (
            key != "memory" and config.memory and "memory"
        )
        if getattr(config, key) and other:
            raise RunError(f"{key} does not work with {other}: leave one of them out")
    if not replay and (misplaced := config.changed(*BUFFER)):
        raise RunError(f"{misplaced[0]} needs method replay")
    if replay and (model != "mlp" or config.gamma == 1):
        raise RunError("method replay needs model mlp, and gamma below 1")
    if logged and config.target_return is not None and not config.eval_every:
        raise RunError("target_return needs returns, which a log cannot give: add env, eval_every")
    if logged and (model == "fourier" or config.gamma == 1):
        raise RunError("data needs gamma below 1, and model table or mlp")
    if config.solver == "newton" and model == "mlp":
        raise RunError("solver newton needs a linear value function: set model to fourier")
    if config.own_encoder and model != "mlp":
        raise RunError(f"model {model} takes no encoder: set model to mlp")
    if config.iteration_steps < config.num_envs:
        raise RunError(f"iteration_steps must be at least num_envs: raise it to {config.num_envs}")
    return config


def _for_copies(copies: int) -> dict[str, Any]:
    """A larger batch has less noise, so it earns more and larger minibatches, and a longer step."""
    usual = Settings()
    if (scale := _STEPS_OF_MANY * copies / usual.iteration_steps) <= 1:
        return {}
    return {
        "iteration_steps": _STEPS_OF_MANY * copies,
        "minibatch": 64 * round(usual.minibatch * scale**0.5 / 64),
        "critic_steps": round(usual.critic_steps * scale**0.2),
        "policy_steps": round(usual.policy_steps * scale**0.2),
        "bound": min(round((usual.bound or 0) * scale**0.2, 2), _BOUND_OF_MANY),
    }


def beyond_the_default_learner(config: Config) -> str:
    """The setting that asks for something other than two networks on their own batches, if any."""
    if config.data:
        return "data"
    if config.model != "mlp":
        return f"model {config.model}"
    return "" if config.method == "default" else f"method {config.method}"
