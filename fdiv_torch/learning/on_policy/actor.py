"""The actor: a policy network of any distribution, and its Adam steps."""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import NotFiniteError
from fdiv_torch._math.trees import Obs, each, parts, take
from fdiv_torch._math.values import inputs_for
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.compiling import compiled
from fdiv_torch._nn.minibatches import minibatch_indices
from fdiv_torch._nn.parameters import flatten, gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, slope_at
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import POLICY_OVERFLOW, TensorMetrics
from fdiv_torch.learning.on_policy.memory import NoMemory
from fdiv_torch.losses import policy_loss
from fdiv_torch.models import NetworkPolicy, Normalizer
from fdiv_torch.transitions import Transitions

Loss = Callable[..., Tensor]  # Of some rows' log-probabilities, and the same rows of other columns.

# All rows speak to σ, so its gradient is far less noisy than that of the means.
_LOG_STD_RATE = 3.0  # How many times further than its fit σ goes.
# Left to itself, σ can vanish before the policy has found anything. So its floor falls by a factor
# e only once the policy has had this many steps, or this many episodes, to explore.
_EXPLORING_STEPS, _EXPLORING_EPISODES = 50_000, 250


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
        self.optimizer = FlatAdam(trained(policy), settings.policy_lr)
        self.register_buffer("log_std_floor", torch.tensor(math.inf))
        self._loss = compiled(self._loss_on, settings.compile)
        self._log_stds = [p for name, p in policy.named_parameters() if name.endswith("log_std")]

    def observe(
        self, batch: Transitions, masks: tuple[Tensor, ...]
    ) -> tuple[Transitions, Tensor, Tensor]:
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
        loss_of: Loss,
        columns: list[Tensor],
        lr_share: Tensor | float,
        generator: torch.Generator | None,
    ) -> tuple[TensorMetrics, Tensor]:
        """Minimise `loss_of` less any entropy bonus, on a batch from `observe`.

        Returns:
            Metrics, and the divergence of the fit itself, before σ's step was lengthened.
        """
        settings, optimizer, run = self._settings, self.optimizer, self.memory.run
        inputs = self.memory.for_policy(batch.obs), batch.action, *masks
        steps = settings.gradient_steps(settings.policy_steps, len(batch))
        optimizer.lr = settings.policy_lr * lr_share
        log_stds = [p.detach().clone() for p in self._log_stds]
        try:
            for rows in minibatch_indices(batch.reward, steps, settings.minibatch, generator, run):
                loss = self._loss(
                    loss_of, *([take(x, rows) for x in xs] for xs in (inputs, columns))
                )
                optimizer.step(gradient(loss, optimizer.moved))
            fitted = moved = self._divergence(inputs, old_log_prob)
        except NotFiniteError:
            raise RunError(POLICY_OVERFLOW) from None

        metrics: TensorMetrics = {"policy_loss": loss.detach()}
        if self._log_stds:
            self._step_log_stds(log_stds, batch)
            moved = self._divergence(inputs, old_log_prob)
            metrics["policy_std"] = flatten(self._log_stds).mean().exp()
        return metrics | {"policy_divergence": moved}, fitted

    def _loss_on(self, loss_of: Loss, inputs: list[Obs], columns: list[Tensor]) -> Tensor:
        distribution, log_prob = self._evaluate(*inputs)
        loss, bonus = loss_of(log_prob, *columns), self._settings.entropy_bonus
        if bonus:
            loss = loss.sub(_entropy(distribution, log_prob), alpha=bonus / inputs[1][0].numel())
        return loss

    def _divergence(self, inputs: tuple[Obs, ...], old_log_prob: Tensor) -> Tensor:
        """D_f(new ‖ old), from the actions that the old policy chose."""
        log_prob, neutral = self._evaluate_all(*inputs)[0], slope_at(self._div, 1.0)
        tangent = torch.full_like(old_log_prob, neutral)  # Taken off f, for less noise.
        return policy_loss(log_prob, old_log_prob, tangent, self._div, 1.0) + neutral

    def _step_log_stds(self, before: list[Tensor], batch: Transitions) -> None:
        """Lengthen the step that σ took from `before`, but not past its floor."""
        floor = self.log_std_floor
        episodes = episode_ends(batch).to(floor)
        fall = (episodes / _EXPLORING_EPISODES).clamp(min=len(batch) / _EXPLORING_STEPS)
        floor.copy_(floor.minimum(flatten(tuple(before)).min()) - fall)
        for log_std, old in zip(self._log_stds, before, strict=True):
            log_std.detach().lerp_(old, 1 - _LOG_STD_RATE).clamp_(min=floor)

    def _inputs(self, obs: Obs) -> Obs:
        if self.normalizer is None:
            return obs
        dtype = next(self.policy.parameters()).dtype
        return each(lambda x: x.to(dtype) if x.is_floating_point() else x, self.normalizer(obs))

    def _evaluate(self, inputs: Obs, action: Tensor, *mask: Tensor) -> tuple[Any, Tensor]:
        """The policy's distribution, and the (N,) log-probabilities of the actions."""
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
        return distribution, log_prob if log_prob.ndim == 1 else log_prob.flatten(1).sum(1)

    @torch.no_grad()
    def _evaluate_all(self, *inputs: Obs) -> tuple[Tensor, Tensor]:
        """The log-probabilities and the mean entropy, in a batch of any size."""
        found = [self._evaluate(*each(itemgetter(span), inputs)) for span in parts(inputs[0])]
        entropy = torch.stack([len(part[1]) * _entropy(*part) for part in found]).sum()
        return torch.cat([log_prob for _, log_prob in found]), entropy / len(inputs[1])


def episode_ends(batch: Transitions) -> Tensor:
    """How many episodes end in the batch."""
    flags = [flag for flag in (batch.terminated, batch.truncated) if flag is not None]
    return sum((flag.sum() for flag in flags), batch.reward.new_zeros((), dtype=torch.long))


def _entropy(distribution: Any, log_prob: Tensor) -> Tensor:
    try:
        return distribution.entropy().sum() / len(log_prob)
    except NotImplementedError:  # As for a squashed Gaussian. This estimate gives no bonus.
        return -log_prob.detach().mean()
