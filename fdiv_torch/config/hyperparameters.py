"""What a learner can be told: types, ranges and defaults. It loads no PyTorch."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MAX_ITERATION_STEPS = 10_000_000
DEFAULT_REPLAY_SIZE = 1_000_000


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


class Settings(BaseModel):
    """The keyword arguments of the learners. Each is also a config key."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    method: Literal["default", "paper", "replay"] = "default"
    """replay learns from a buffer, in fewer steps. paper is the paper's Algorithm 1."""
    bound: Positive | None = 0.2
    """The divergence of the exact step, which sets η; a network takes part of it. Replaces eta."""
    eta: Positive | None = None
    """The first temperature, in units of reward. It replaces bound."""
    eta_decay: Annotated[Positive, Field(le=1)] = 1.0
    """Multiplies eta after each iteration."""
    eta_floor: Fraction = 0.0
    """η stays above this fraction of eta (by default 0.01) or, with a bound, of its recent peak."""
    gamma: Fraction = 0.99
    """The discount. 1 is the paper's average reward."""
    td_lambda: Fraction | Literal["off"] = 0.9
    """λ of the detached return targets. off is the paper's one-step dual."""

    iteration_steps: Annotated[Count, Field(le=MAX_ITERATION_STEPS)] = 512
    """Environment steps for each policy update, at first."""
    growth: Annotated[Real, Field(ge=1, le=1000)] = 8.0
    """How many times larger batches get, and rates lower. 1 if iteration_steps is given."""
    solver: Literal["adam", "newton"] = "adam"
    """adam, or newton for table and fourier. For a table it implies method paper."""
    unsampled: Literal["baseline", "keep"] = "baseline"
    """In the paper's table, an unsampled action gets weight 1 (baseline) or stays put (keep)."""

    minibatch: Count = 256
    """Rows for each gradient step of a network."""
    critic_steps: Count = 15
    """Gradient steps of an mlp value function, for every iteration_steps rows."""
    critic_lr: Positive = 0.008
    """Their first learning rate."""
    policy_steps: Count = 10
    """Gradient steps of a policy network, for every iteration_steps rows."""
    policy_lr: Positive = 0.0035
    """Their first learning rate."""
    entropy_bonus: Annotated[Real, Field(ge=0)] = 0.0
    """Keeps a policy network from becoming deterministic too soon."""
    compile: bool = False
    """Compile a policy network's acting and gradient steps, with torch.compile."""

    replay_size: Annotated[Whole, Field(ge=16)] | None = None
    """Rows in the buffer. By default a million, or what fits in a quarter of the memory."""
    updates_per_step: Annotated[Positive, Field(le=1000)] | None = None
    """Updates from the buffer for each step. By default 1 at first, falling to 0.5."""

    def gradient_steps(self, usual: int, rows: int) -> int:
        """`usual` for every `iteration_steps` rows, and no fewer for a short batch."""
        return round(usual * max(rows / self.iteration_steps, 1))

    def changed(self, *keys: str) -> list[str]:
        """Those of `keys` that hold no default of any learner or release."""
        kinds = dict(type(self)()), PAPER, TABLE, LOG, PICTURES, _RELEASED, {"eta_floor": 0.01}
        return [
            key for key in keys if all(getattr(self, key) != kind.get(key, ()) for kind in kinds)
        ]

    @classmethod
    def completed(cls, given: dict[str, Any], defaults: dict[str, Any] | None = None) -> Self:
        """`given` over `defaults`, with the defaults that follow from what was given."""
        if given.get("td_lambda", 0) is None:  # As `DualLoss` spells it.
            given = given | {"td_lambda": "off"}
        given = {key: value for key, value in given.items() if value is not None}
        implied: dict[str, Any] = {}
        if "eta" in given:
            if "bound" in given:
                raise ValueError("eta and bound are alternatives: give one")
            implied |= {"bound": None, "eta_floor": 0.01}
        if given.get("gamma") == 1:
            implied["td_lambda"] = "off"
        if "iteration_steps" in given:
            implied["growth"] = 1
        settings = cls(**(defaults or {}) | implied | given)
        if settings.gamma == 1 and settings.td_lambda != "off":
            raise ValueError("td_lambda needs gamma below 1: lower gamma, or set td_lambda to off")
        return settings


ON_POLICY: tuple[str, ...] = (
    "method",
    "td_lambda",
    "iteration_steps",
    "growth",
    "solver",
    "unsampled",
)
ON_POLICY += ("critic_steps", "policy_steps", "entropy_bonus", "compile")
NOT_FOR_REPLAY: tuple[str, ...] = (
    "td_lambda",
    "growth",
    "solver",
    "unsampled",
    "eta_decay",
    "eta_floor",
)
NOT_FOR_REPLAY += ("critic_steps", "policy_steps", "entropy_bonus", "compile")
BUFFER = "replay_size", "updates_per_step"
POLICY_NETWORK = "policy_steps", "policy_lr", "entropy_bonus"
VALUE_NETWORK = "critic_steps", "critic_lr"

# Where a kind of learner has defaults of its own.
PAPER: dict[str, Any] = {"bound": 0.1, "eta_floor": 0.1, "td_lambda": "off", "growth": 1}
PAPER |= {"critic_steps": 30, "critic_lr": 0.005, "policy_steps": 20, "policy_lr": 0.003}
PAPER["entropy_bonus"] = 0.01
TABLE = {"iteration_steps": 500, "td_lambda": "off", "growth": 8}
REPLAY: dict[str, Any] = {"method": "replay", "iteration_steps": 64, "growth": 1, "bound": 0.5}
REPLAY |= {"minibatch": 128, "critic_lr": 0.002, "policy_lr": 0.001}
DISCRETE_REPLAY = {"bound": 0.05}  # The step is exact there, and would follow each error of Q.
LOG = {"bound": None, "gamma": 0.997, "critic_lr": 0.005, "policy_lr": 0.003}
# A convolution makes each gradient step slow, and its many features soon silence a policy.
PICTURES: dict[str, Any] = {"growth": 3, "entropy_bonus": 0.04}
PICTURES |= {"critic_steps": 3, "critic_lr": 0.003, "policy_steps": 5, "policy_lr": 0.003}
# A stored config has every key, with the defaults of its release.
_RELEASED = {"critic_steps": 30, "critic_lr": 0.005, "policy_steps": 20, "policy_lr": 0.003}
_RELEASED["entropy_bonus"] = 0.003


def log_updates(rows: int, minibatch: int, table: bool) -> int:
    """By default: a table's sweeps, or else ten passes, and 3,000 steps at the least."""
    return 1000 if table else max(3000, 10 * rows // minibatch)
