"""What a learner can be told."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each has the meaning of the config key of its name."""

    bound: float | None = 0.1
    eta: float | None = None
    eta_decay: float = 1.0
    eta_floor: float = 0.1
    gamma: float = 0.995
    td_lambda: float | Literal["off"] = 0.9
    solver: Literal["adam", "newton"] = "adam"
    unsampled: Literal["baseline", "keep"] = "baseline"
    minibatch: int = 256
    critic_steps: int = 30
    critic_lr: float = 0.005
    policy_steps: int = 20
    policy_lr: float = 0.0015
    entropy_bonus: float = 0.01
