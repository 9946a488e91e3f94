"""A run that learns by playing."""

import warnings
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from statistics import fmean
from typing import Any

import torch
from gymnasium import Env

from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.networks import EncoderFactory, make_value
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs import TabularModel
from fdiv_torch.envs.checked import running_moments
from fdiv_torch.envs.copies import Copies
from fdiv_torch.envs.making import Recipe
from fdiv_torch.envs.workers import Workers
from fdiv_torch.learning import Learner, TableLearner
from fdiv_torch.models import TablePolicy
from fdiv_torch.training.rollout import Collector, Rollout
from fdiv_torch.training.run import Run

_WINDOW = 20  # Episodes in mean_return.
_MAX_SCORED_STATES = 2_500


class OnlineRun(Run):
    """Its copies of the environment begin with `env`, and last until `stack` closes."""

    clock = "env_steps"
    learner: Learner | TableLearner

    def __init__(
        self,
        config: Config,
        recipe: Recipe,
        env: Env,
        div: FDivergence,
        encoder: EncoderFactory | None,
        stack: ExitStack,
    ) -> None:
        super().__init__(config, Policy(env.observation_space, env.action_space, config, encoder))
        self.total, net, observations = config.steps, self.policy.net, self.policy.observations
        if isinstance(net, TablePolicy) and config.method == "default":
            self.learner = TableLearner(net, div, steps=config.steps, **self.settings)
        else:
            value_net = make_value(observations, config, encoder).to(config.device)
            self.learner = Learner(net, value_net, div, **self.settings)
        self._recent: deque[tuple[float, int]] = deque(maxlen=_WINDOW)
        scored = observations.size <= _MAX_SCORED_STATES and TabularModel.exposed_by(env)
        self._model = TabularModel(env) if scored else None
        self._normalising = [type(layer).__name__ for layer, _ in running_moments(env)]
        for name in {*self._normalising} - {"NormalizeReward"}:
            warnings.warn(
                f"{name} is not needed, as training normalises by itself. Its statistics are kept "
                "for evaluate and resume, but load_policy and export expect its output",
                stacklevel=2,
            )
        self._copies: Copies | Workers
        if (workers := min(config.workers, config.num_envs)) > 1:
            self._copies = Workers(recipe, config.seed, config.num_envs, workers)
        else:
            self._copies = Copies(recipe, config.seed, range(config.num_envs), env)
        stack.callback(self._copies.close)
        self._collector: Collector | None = None

    def announcement(self) -> str:
        count, workers = self.config.num_envs, min(self.config.workers, self.config.num_envs)
        copies = f"{count} copies" if count > 1 else "1 copy"
        shared = f" in {workers} processes" if workers > 1 else ""
        return f"{copies} of the environment (num_envs){shared}"

    def gather(self, tick: Callable[[int], None]) -> Rollout:
        config, left, usual = self.config, self.total - self.done, self.learner.batch_size
        if self._collector is None:
            situation = config.gamma == 1, self.done, self.statistics
            self._collector = Collector(
                self._copies, config.num_envs, self.policy, self.rng, *situation
            )
        # A short last batch joins the one before, lest its noise be the result.
        rollout = self._collector.collect(usual if left >= 1.5 * usual else left, tick)
        if self._normalising:
            self.statistics = self._copies.statistics()
        return rollout

    def improve(self, data: Rollout) -> dict[str, float]:
        batch, mask, episodes = data
        device = self.policy.device
        if device.type != "cpu":
            batch, mask = batch.to(device), None if mask is None else mask.to(device)
        metrics = self.learner.update(batch, mask, self.generator())
        self.policy.masked |= mask is not None
        self.counts["env_steps"] += len(batch)
        self.counts["episodes"] += len(episodes)
        self._recent.extend(episodes)
        metrics["mean_reward"] = float(batch.reward.mean())
        if self._recent:
            means = map(fmean, zip(*self._recent, strict=True))
            metrics["mean_return"], metrics["mean_length"] = means
        # The model knows nothing of masks, so it would score a policy that never acted.
        if self._model is not None and mask is None:
            with torch.no_grad():
                every: Any = self.policy.distribution([torch.arange(self._model.shape[0])], None)
            reward = self._model.average_reward(every.logits.cpu().double().softmax(1))
            metrics |= {"average_reward": reward, "score": self._model.scaled(reward)}
        return metrics

    def summary(self) -> dict[str, Any]:
        summary = super().summary()
        if self._model is not None and "score" in self.latest:
            summary |= {key: self.latest[key] for key in ("average_reward", "score")}
            summary["optimum"] = self._model.optimum
        return summary

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"recent": list(self._recent)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._recent.extend(state["recent"])
