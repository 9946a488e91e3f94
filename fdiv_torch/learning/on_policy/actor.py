"""The actor: a policy network of any distribution, and its Adam steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import NotFiniteError
from fdiv_torch._math.trees import Obs, each, parts, take
from fdiv_torch._math.values import inputs_for
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.minibatches import endless_indices
from fdiv_torch._nn.parameters import flatten, gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.on_policy.memory import NoMemory
from fdiv_torch.learning.step_size import sampled_divergence
from fdiv_torch.models import NetworkPolicy, Normalizer
from fdiv_torch.transitions import Transitions

LossOf = Callable[[Tensor, Tensor], Tensor]  # Of some rows' log-probabilities, and their indices.

# All rows speak to σ, so its gradient is far less noisy than that of the means.
_LOG_STD_RATE = 3.0  # How many times further than its fit σ goes.
# Left to itself, σ can vanish before the policy has found anything. So its floor falls by a factor
# e only once the policy has had this many steps, or this many episodes, to explore.
_EXPLORING_STEPS, _EXPLORING_EPISODES = 50_000, 250
_OVERFLOW = "the policy network overflowed: lower policy_lr, or the size of the step"


class Actor(nn.Module):
    """A policy, and the `normalizer` of its observations. `masks` holds the mask, or nothing."""

    log_std_floor: Tensor

    def __init__(
        self,
        policy: nn.Module,
        normalizer: Normalizer | None,
        memory: NoMemory,
        div: FDivergence,
        settings: Settings,
    ) -> None:
        super().__init__()
        self.policy, self.normalizer, self._div, self._settings = policy, normalizer, div, settings
        self.memory = memory
        self.optimizer = ClippedAdam(trained(policy), settings.policy_lr)
        self.register_buffer("log_std_floor", torch.tensor(math.inf))
        self._log_stds = [p for name, p in policy.named_parameters() if name.endswith("log_std")]

    def observe(
        self, batch: Transitions, masks: tuple[Tensor, ...]
    ) -> tuple[Transitions, Tensor, float]:
        """The batch normalised, its (N,) log-probabilities, and the mean entropy.

        The last two come first, under the statistics that the actions were chosen with.
        """
        log_prob, entropy = self._evaluate_all(
            self.memory.for_policy(self._inputs(batch.obs)), batch.action, *masks
        )
        if self.normalizer is not None:
            self.normalizer.update(batch.obs)
            obs, next_obs = self._inputs(batch.obs), self._inputs(batch.next_obs)
            batch = replace(batch, obs=obs, next_obs=next_obs)
        return batch, log_prob, entropy

    def fit(
        self,
        batch: Transitions,
        masks: tuple[Tensor, ...],
        old_log_prob: Tensor,
        loss_of: LossOf,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> tuple[Metrics, float]:
        """Minimise `loss_of` less the entropy bonus, on a batch from `observe`.

        Returns:
            Metrics, and the divergence of the fit itself, before σ's step was lengthened.
        """
        settings, optimizer, action = self._settings, self.optimizer, batch.action
        columns = self.memory.for_policy(batch.obs), action, *masks
        steps = settings.gradient_steps(settings.policy_steps, len(batch))
        optimizer.lr = settings.policy_lr * lr_share
        bonus = settings.entropy_bonus / action[0].numel()
        log_stds = [p.detach().clone() for p in self._log_stds]
        for rows in islice(
            endless_indices(action, settings.minibatch, generator, self.memory.run), steps
        ):
            log_prob, entropy = self._evaluate(*(take(column, rows) for column in columns))
            try:
                loss = loss_of(log_prob, rows).sub(entropy, alpha=bonus)
            except NotFiniteError:
                raise RunError(_OVERFLOW) from None
            optimizer.step(gradient(loss, optimizer.moved))
        if not math.isfinite(flatten(optimizer.moved).sum()):
            raise RunError(_OVERFLOW)

        fitted = moved = sampled_divergence(
            self._evaluate_all(*columns)[0], old_log_prob, self._div
        )
        metrics = {"policy_loss": loss.item()}
        if self._log_stds:
            self._step_log_stds(log_stds, batch)
            moved = sampled_divergence(self._evaluate_all(*columns)[0], old_log_prob, self._div)
            metrics["policy_std"] = float(flatten(self._log_stds).mean().exp())
        return metrics | {"policy_divergence": moved}, fitted

    def _step_log_stds(self, before: list[Tensor], batch: Transitions) -> None:
        """Lengthen the step that σ took from `before`, but not past its floor."""
        flags = [flag for flag in (batch.terminated, batch.truncated) if flag is not None]
        episodes = sum(int(flag.sum()) for flag in flags)
        fall = max(len(batch) / _EXPLORING_STEPS, episodes / _EXPLORING_EPISODES)
        floor = min([float(self.log_std_floor), *(float(old.min()) for old in before)]) - fall
        for log_std, old in zip(self._log_stds, before, strict=True):
            log_std.detach().lerp_(old, 1 - _LOG_STD_RATE).clamp_(min=floor)
        self.log_std_floor.fill_(floor)

    def _inputs(self, obs: Obs) -> Obs:
        if self.normalizer is None:
            return obs
        dtype = next(self.policy.parameters()).dtype
        return each(lambda x: x.to(dtype) if x.is_floating_point() else x, self.normalizer(obs))

    def _evaluate(self, inputs: Obs, action: Tensor, *mask: Tensor) -> tuple[Tensor, Tensor]:
        """(N,) log-probabilities, and the mean entropy."""
        if isinstance(self.policy, NetworkPolicy):
            distribution: Any = self.policy.given(inputs, *mask)
        else:
            distribution = self.policy(inputs_for(self.policy, inputs), *mask)
        if not hasattr(distribution, "log_prob"):
            raise TypeError(
                "policy must return a distribution, such as torch.distributions.Categorical, not "
                f"a {type(distribution).__name__}"
            )
        log_prob, rows = distribution.log_prob(action), action.shape[0]
        if log_prob.shape[:1] != (rows,) or log_prob.numel() > action.numel():
            raise ValueError(
                f"action {tuple(action.shape)} does not fit the policy's distribution, which gave "
                f"log_prob {tuple(log_prob.shape)}"
            )
        log_prob = log_prob if log_prob.ndim == 1 else log_prob.flatten(1).sum(1)
        try:
            return log_prob, distribution.entropy().sum() / rows
        except NotImplementedError:  # As for a squashed Gaussian. This estimate gives no bonus.
            return log_prob, -log_prob.detach().mean()

    @torch.no_grad()
    def _evaluate_all(self, *columns: Obs) -> tuple[Tensor, float]:
        """`_evaluate` for a batch of any size."""
        found = [self._evaluate(*each(itemgetter(span), columns)) for span in parts(columns[0])]
        entropy = sum(len(log_prob) * float(mean) for log_prob, mean in found) / len(columns[1])
        return torch.cat([log_prob for log_prob, _ in found]), entropy
