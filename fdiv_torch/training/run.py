"""What every run has, whether it learns from an environment or from a log."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.learning.base import BaseLearner
from fdiv_torch.records import checkpoint
from fdiv_torch.spaces.structure import describe_both

_COUNTS = "iteration", "env_steps", "seconds", "episodes", "skipped_updates"


class Run(ABC):
    """A policy, its learner, and the counts of what they have done.

    Attributes:
        clock: the count that measures progress, up to `total`.
        rng: the random stream that feeds all others.
        latest: the last iteration's row of metrics.
        statistics: those of the environment's normalising wrappers.
    """

    clock: str
    total: int
    learner: BaseLearner

    def __init__(self, config: Config, policy: Policy) -> None:
        self.config, self.policy = config, policy.to(config.device)
        self.counts: dict[str, Any] = dict.fromkeys(_COUNTS, 0)
        self.rng = np.random.default_rng(config.seed)
        self.latest: dict[str, float] = {}
        self.statistics: list[dict[str, Any]] = []
        self._spaces = describe_both(*policy.spaces)

    @property
    def done(self) -> int:
        """How far the run has come."""
        return self.counts[self.clock]

    @property
    def settings(self) -> dict[str, Any]:
        """The part of the config that is the learner's."""
        return {key: getattr(self.config, key) for key in Settings.model_fields}

    @abstractmethod
    def announcement(self) -> str:
        """What the run learns from, for the first line that it prints."""

    @abstractmethod
    def gather(self, tick: Callable[[int], None]) -> Any:
        """Get the next iteration's data. Nothing that a checkpoint needs is left half done."""

    @abstractmethod
    def improve(self, data: Any) -> dict[str, float]:
        """Learn from `data`, move the counts on, and return metrics to log."""

    def generator(self, device: torch.device | None = None) -> torch.Generator:
        """A stream for one iteration's minibatches."""
        return torch.Generator(device or "cpu").manual_seed(int(self.rng.integers(2**63)))

    def record(self, metrics: dict[str, float], seconds: float) -> None:
        """End an iteration, and put its row of metrics in `latest`."""
        counts = self.counts
        counts["iteration"] += 1
        counts["skipped_updates"] += metrics.pop("skipped", 0)
        counts["seconds"] = seconds
        self.latest = {**counts, **metrics, "steps_per_second": self.done / seconds}

    def training_return(self) -> float | None:
        """The mean return of a full window of episodes, if the run plays any."""
        return None

    def conclude(self, folder: Path) -> dict[str, Any]:
        """Write any reports into the run's folder, and return its summary."""
        summary = {"env": self.config.env, "model": self.config.model, **self.counts}
        kept = "eval_return", "success_rate", "eval_success_rate"
        summary |= {key: self.latest[key] for key in kept if key in self.latest}
        return summary | {"mean_return": self.latest.get("mean_return")}

    def policy_state(self) -> dict[str, Any]:
        """All that is needed to act."""
        return {
            "config": self.config.model_dump(),
            "spaces": self._spaces,
            **self.policy.snapshot(),
            "statistics": self.statistics,
        }

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to resume."""
        learner = self.learner.state_dict()
        return self.policy_state() | {
            "learner": learner,
            "counts": self.counts,
            "latest": self.latest,
            "rng": json.dumps(self.rng.bit_generator.state),
        }

    def save(self, folder: Path) -> None:
        """Replace the checkpoint."""
        checkpoint.save(folder / checkpoint.NAME, self.state_dict())

    def load(self, folder: Path, state: dict[str, Any]) -> None:
        """Go on from `state`, the checkpoint in `folder`."""
        self.policy.restore(state)
        self.learner.load_state_dict(state["learner"])
        self.counts, self.latest = state["counts"], state["latest"]
        self.statistics = state["statistics"]
        self.rng.bit_generator.state = json.loads(state["rng"])
