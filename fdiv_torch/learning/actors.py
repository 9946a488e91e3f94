"""Policy improvement for a network: one actor for every distribution."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.forms import inputs_for
from fdiv_torch._math.trees import Obs, each, parts, take
from fdiv_torch.divergences import FDivergence, slope_at
from fdiv_torch.errors import RunError
from fdiv_torch.improvement import policy_loss
from fdiv_torch.learning.base import Figures
from fdiv_torch.learning.settings import Settings
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.solvers._adam import ClippedAdam
from fdiv_torch.solvers._parameters import flatten, gradient, trained

LossOf = Callable[[Tensor, Tensor], Tensor]  # Of some rows' log-probabilities, and their indices.

_CLIP = 100.0
_SHARE = 0.075  # Of the bound. A policy that moves further has its learning rate cut.
_SPREAD_STRIDE = 3.0  # How many times further than its fit σ goes.
_ROWS_FOR_AN_E_FOLD = 50_000  # Of the floor under σ.


class Actor(nn.Module):
    """Fits a policy network by a few Adam steps.

    Its methods take `rows`: the inputs, the actions and, if there is one, the mask.
    """

    brake: Tensor
    floor: Tensor

    def __init__(self, policy: nn.Module, settings: Settings) -> None:
        super().__init__()
        self.policy, self._settings = policy, settings
        self.optimizer = ClippedAdam(trained(policy), settings.policy_lr, _CLIP)
        self.register_buffer("brake", torch.tensor(1.0))
        self.register_buffer("floor", torch.tensor(math.inf))
        self._log_stds = [p for name, p in policy.named_parameters() if name.endswith("log_std")]

    def measure(self, inputs: Obs, action: Tensor, *mask: Tensor) -> tuple[Tensor, Tensor]:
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
    def survey(self, rows: tuple[Obs, ...]) -> tuple[Tensor, float]:
        """`measure` for a batch of any size."""
        found = [self.measure(*each(itemgetter(span), rows)) for span in parts(rows[0])]
        entropy = sum(len(log_prob) * float(mean) for log_prob, mean in found) / len(rows[1])
        return torch.cat([log_prob for log_prob, _ in found]), entropy

    def fit(
        self,
        rows: tuple[Obs, ...],
        old: Tensor,
        loss_of: LossOf,
        steps: int,
        pace: float,
        div: FDivergence,
        generator: torch.Generator | None,
    ) -> Figures:
        """Minimise `loss_of` less the entropy bonus, from the log-probabilities `old`."""
        settings, optimizer, action = self._settings, self.optimizer, rows[1]
        optimizer.lr = settings.policy_lr * float(self.brake) / pace
        bonus = settings.entropy_bonus / action[0].numel()
        log_stds = [p.detach().clone() for p in self._log_stds]
        for indices in islice(shuffled(action, settings.minibatch, generator), steps):
            log_prob, entropy = self.measure(*take(rows, indices))
            loss = loss_of(log_prob, indices).sub(entropy, alpha=bonus)
            optimizer.step(gradient(loss, optimizer.moved))
        if not math.isfinite(flatten(optimizer.moved).sum()):
            raise RunError(
                "the policy network overflowed: lower policy_lr, or the size of the step"
            )

        flat = torch.full_like(old, slope_at(div, 1.0))  # Leaves f alone, less its tangent at 1.
        moved = float(policy_loss(self.survey(rows)[0], old, flat, div, 1.0)) + float(flat[0])
        if settings.bound is not None and settings.method == "default":
            # Past its share of the bound, a network is fitting noise or overshooting.
            room = _SHARE * settings.bound / max(moved, 1e-12)
            self.brake.mul_(min(max(math.sqrt(room), 0.5), 1.3)).clamp_(1e-3, 1)
        # All rows speak to σ, so its gradient is far less noisy than that of the means.
        # Left to itself it can vanish before the policy has found anything, so it has a floor.
        for log_std, before in zip(self._log_stds, log_stds, strict=True):
            self.floor.clamp_(max=before.min())
            lowest = self.floor - len(action) / _ROWS_FOR_AN_E_FOLD
            log_std.detach().lerp_(before, 1 - _SPREAD_STRIDE).clamp_(min=lowest)
        self.floor -= len(action) / _ROWS_FOR_AN_E_FOLD
        figures = {"policy_loss": loss.item(), "policy_divergence": moved}
        if self._log_stds:
            figures["policy_std"] = float(flatten(self._log_stds).mean().exp())
        return figures


def shuffled(column: Tensor, size: int, generator: torch.Generator | None) -> Iterator[Tensor]:
    """Indices of about `size` rows of `column`, pass after pass."""
    while True:
        order = torch.randperm(len(column), generator=generator).to(column.device)
        yield from order.tensor_split(-(-len(column) // size))
