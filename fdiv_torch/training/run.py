"""Everything that a run carries from one iteration to the next."""

import json
from collections import deque
from dataclasses import fields
from statistics import fmean
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from torch import nn

from fdiv_torch.config.settings import Config
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs import TabularModel
from fdiv_torch.envs.spaces import describe, require_same
from fdiv_torch.learning import Learner, Settings
from fdiv_torch.models import FourierFeatures, LinearValue, MLPValue, Normalizer
from fdiv_torch.training.collection import Rollout
from fdiv_torch.training.policy import Policy, seeded

_COUNTS = "iteration", "env_steps", "seconds", "episodes", "skipped_updates"
_WINDOW = 20  # Episodes in mean_return.
_MAX_SCORED_STATES = 2_500


class Run:
    """A policy, its critic and actor, the counters, and the random stream that feeds all others."""

    def __init__(self, config: Config, env: Env, div: FDivergence) -> None:
        self.config = config
        self.rng = np.random.default_rng(config.seed)
        self.policy = Policy(env.observation_space, env.action_space, config)
        with seeded(config.seed + 1):
            value_net = _value_net(self.policy.observations.size, config)
        table = config.model == "table"
        normalizer = None if table else Normalizer(self.policy.observations.size).float()
        settings = Settings(**{key.name: getattr(config, key.name) for key in fields(Settings)})
        self.learner = Learner(self.policy.net, value_net, div, settings, normalizer)
        self._env = env
        self.counts: dict[str, Any] = dict.fromkeys(_COUNTS, 0)
        self.latest: dict[str, float] = {}
        self._recent: deque[tuple[float, int]] = deque(maxlen=_WINDOW)
        scored = self.policy.observations.size <= _MAX_SCORED_STATES
        self.model = TabularModel(env) if scored and TabularModel.exposed_by(env) else None

    def next_batch_size(self) -> int:
        """0 at the end. A short last batch joins the one before, lest its noise be the result."""
        left, usual = self.config.steps - self.counts["env_steps"], self.config.iteration_steps
        return usual if left >= 1.5 * usual else max(left, 0)

    def generator(self) -> torch.Generator:
        """A stream for one iteration's minibatches."""
        return torch.Generator().manual_seed(int(self.rng.integers(2**63)))

    def record(self, rollout: Rollout, figures: dict[str, float], seconds: float) -> None:
        """Count an iteration, and put its row of metrics in `latest`."""
        counts = self.counts
        counts["iteration"] += 1
        counts["env_steps"] += len(rollout.batch)
        counts["episodes"] += len(rollout.returns)
        counts["skipped_updates"] += figures.pop("skipped", 0)
        counts["seconds"] = seconds
        self._recent.extend(zip(rollout.returns, rollout.lengths, strict=True))
        row = {**counts, **figures, "mean_reward": float(rollout.batch.reward.mean())}
        row["steps_per_second"] = counts["env_steps"] / seconds
        if self._recent:
            row["mean_return"], row["mean_length"] = map(fmean, zip(*self._recent, strict=True))
        # The model knows nothing of masks, so it would score a policy that never acted.
        if self.model is not None and rollout.mask is None:
            reward = self.model.average_reward(self.policy.table())
            row |= {"average_reward": reward, "score": self.model.scaled(reward)}
        self.latest = row

    def summary(self) -> dict[str, Any]:
        """How the run stands."""
        summary = {"env": self.config.env, "model": self.config.model, **self.counts}
        summary["mean_return"] = self.latest.get("mean_return")
        if self.model is not None and "score" in self.latest:
            summary |= {key: self.latest[key] for key in ("average_reward", "score")}
            summary["optimum"] = self.model.optimum
        return summary

    def state_dict(self) -> dict[str, Any]:
        return {
            "config": self.config.model_dump(),
            "spaces": [describe(self._env.observation_space), describe(self._env.action_space)],
            "policy": self.policy.net.state_dict(),
            "critic": self.learner.critic.state_dict(),
            "policy_optimizer": self.learner.actor.optimizer.state_dict(),
            "counts": self.counts,
            "latest": self.latest,
            "recent": list(self._recent),
            "rng": json.dumps(self.rng.bit_generator.state),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        require_same(self._env, state["spaces"])
        self.policy.net.load_state_dict(state["policy"])
        self.learner.critic.load_state_dict(state["critic"])
        self.learner.actor.optimizer.load_state_dict(state["policy_optimizer"])
        self.counts, self.latest = state["counts"], state["latest"]
        self._recent.extend(state["recent"])
        self.rng.bit_generator.state = json.loads(state["rng"])


def _value_net(inputs: int, config: Config) -> nn.Module:
    if config.model == "mlp":
        return MLPValue(inputs, config.hidden).float()
    if config.model == "table":
        zeros = torch.zeros(inputs, 1, dtype=torch.float64)
        return nn.Embedding.from_pretrained(zeros, freeze=False)
    features = FourierFeatures(inputs, config.features, config.bandwidth)
    return LinearValue(features, config.features).double()
