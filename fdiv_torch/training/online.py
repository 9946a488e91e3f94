"""A run that learns by playing."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import torch
from gymnasium import Env, spaces

from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.networks import EncoderFactory, make_normalizer, make_value, observations_for
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs import TabularModel
from fdiv_torch.envs.copies import Copies
from fdiv_torch.envs.making import Recipe
from fdiv_torch.envs.protocol import SUCCESS, Environments, View
from fdiv_torch.envs.tensors import Simulator
from fdiv_torch.envs.vector import FirstOfVector, Vector
from fdiv_torch.envs.workers import Workers
from fdiv_torch.envs.wrappers import normalises_observations, statistics_of
from fdiv_torch.learning import Learner, ReplayLearner, TableLearner
from fdiv_torch.learning.on_policy.memory import PrivilegedValue
from fdiv_torch.models import TablePolicy
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import children
from fdiv_torch.training.acting import Acting
from fdiv_torch.training.episode_statistics import WINDOW, EpisodeStatistics
from fdiv_torch.training.rollout import Collector, Rollout
from fdiv_torch.training.run import Run
from fdiv_torch.training.tensor_rollout import TensorCollector

_MAX_SCORED_STATES = 2_500


class OnlineRun(Run):
    """Its copies of the environment begin with `env`, and last until `stack` closes."""

    clock = "env_steps"
    learner: Learner | TableLearner | ReplayLearner

    def __init__(
        self,
        config: Config,
        policy: Policy,
        recipe: Recipe,
        env: Env,
        div: FDivergence,
        encoder: EncoderFactory | None,
        stack: ExitStack,
    ) -> None:
        super().__init__(config, policy)
        critic = None
        if config.policy_keys:  # In sorted order, which is the same when the run resumes.
            parts = sorted(children(env.observation_space), key=lambda part: str(part[0]))
            critic = observations_for(spaces.Dict(parts), config, Schema())
        self._acting = Acting(policy, critic, config.compile)
        self.total, self.learner = config.steps, self._make_learner(div, encoder)
        self._episodes = EpisodeStatistics(config.num_envs, config.info_keys)
        small = policy.observations.size <= _MAX_SCORED_STATES and not config.memory
        self._model = TabularModel(env) if small and TabularModel.exposed_by(env) else None
        statistics = statistics_of(env)
        self._normalising = bool(statistics)
        if normalises_observations(statistics):
            warnings.warn(
                "NormalizeObservation is not needed, as training normalises by itself. Its "
                "statistics are kept for evaluate and resume, but load_policy and export expect "
                "its output",
                stacklevel=2,
            )
        both = self._acting.observations.space, policy.action_space
        self._view = view = View(both, (SUCCESS, *config.info_keys))
        self._envs: Environments | Simulator
        if isinstance(env, Simulator):
            self._envs = env
        elif isinstance(env, FirstOfVector):
            self._envs = Vector(env.vector_env, view)
        elif (workers := min(config.workers, config.num_envs)) > 1:
            farmed = Workers(recipe, view, config.seed, config.num_envs, workers)
            self._envs = stack.enter_context(closing(farmed))
        else:
            copies = Copies(recipe, view, config.seed, range(config.num_envs), env)
            self._envs = stack.enter_context(closing(copies))
        self.env = env
        self._collector: Collector | TensorCollector | None = None

    def _make_learner(self, div: FDivergence, encoder: EncoderFactory | None) -> Any:
        config, net = self.config, self.policy.net
        if isinstance(net, TablePolicy) and config.method == "default":
            return TableLearner(net, div, steps=config.steps, **self.settings)
        seen = self._acting.observations
        value_net = make_value(seen, config, encoder)
        if config.policy_keys:
            value_net = PrivilegedValue(value_net, make_normalizer(seen))
        return Learner(net, value_net.to(config.device), div, **self.settings)

    def _update(self, data: Rollout) -> dict[str, float]:
        batch, mask, device = data.batch, data.mask, self.policy.device
        if {batch.reward.device, batch.action.device} != {device}:
            batch, mask = batch.to(device), None if mask is None else mask.to(device)
        shuffling = self.generator(device if isinstance(self._envs, Simulator) else None)
        return self.learner.update(batch, mask, shuffling)

    def announcement(self) -> str:
        count, workers = self.config.num_envs, min(self.config.workers, self.config.num_envs)
        copies = f"{count} copies" if count > 1 else "1 copy"
        shared = f" in {workers} processes" if workers > 1 else ""
        return f"{copies} of the environment (num_envs){shared}"

    def gather(self, tick: Callable[[int], None]) -> Rollout:
        left, usual = self.total - self.done, self.learner.batch_size
        self._collector = self._collector or self._new_collector()
        # A short last batch joins the one before, lest its noise be the result.
        rollout = self._collector.collect(usual if left >= 1.5 * usual else left, tick)
        if self._normalising and not isinstance(self._envs, Simulator):
            self.statistics = self._envs.statistics()
        return rollout

    def _new_collector(self) -> Collector | TensorCollector:
        envs, config, acting = self._envs, self.config, self._acting
        if isinstance(envs, Simulator):
            return TensorCollector(envs, self._view, acting, self.rng, self.done)
        situation = config.gamma == 1, self.done, self.statistics
        return Collector(envs, config.num_envs, acting, self.rng, *situation)

    def improve(self, data: Rollout) -> dict[str, float]:
        batch, mask, metrics = data.batch, data.mask, self._update(data)
        self.policy.masked |= mask is not None
        self.counts["env_steps"] += len(batch)
        self.counts["episodes"] += len(data.episodes)
        metrics |= self._episodes.metrics(data)
        # The model knows nothing of masks, so it would score a policy that never acted.
        if self._model is not None and mask is None:
            with torch.no_grad():
                every: Any = self.policy.distribution([torch.arange(self._model.shape[0])], None)
            reward = self._model.average_reward(every.logits.cpu().double().softmax(1))
            metrics |= {"average_reward": reward, "score": self._model.scaled(reward)}
        return metrics

    def restart(self) -> None:
        """Begin new episodes, as the environments have been put to another use."""
        self._collector = None

    def training_return(self) -> float | None:
        full = len(self._episodes.recent) == WINDOW
        return self.latest.get("mean_return") if full else None

    def conclude(self, folder: Path) -> dict[str, Any]:
        if self._collector is not None:
            self._episodes.warn_of_unseen_keys()
        summary = super().conclude(folder)
        if self._model is not None and "score" in self.latest:
            summary |= {key: self.latest[key] for key in ("average_reward", "score")}
            summary["optimum"] = self._model.optimum
        return summary

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | self._episodes.state_dict()

    def load(self, folder: Path, state: dict[str, Any]) -> None:
        super().load(folder, state)
        self._episodes.load_state_dict(state)
