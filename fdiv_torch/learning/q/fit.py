"""Fitted Q iteration on samples of a log. Q does the averaging within pairs that the dual needs."""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.parameters import gradient, trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.behaviour_cloning import BehaviourCloning
from fdiv_torch.models.values import ScaledValue
from fdiv_torch.transitions import Transitions

_CAUTION = 4.0  # How many times the error of Q an η must be.
_DOUBT_RATE = 0.2


class Fit(NamedTuple):
    """`steps` Adam steps, one on each part of a sample, at this `share` of the first rate."""

    steps: int
    share: float

    def __call__(
        self, optimizer: ClippedAdam, rate: float, loss: Callable[..., Tensor], *columns: Obs
    ) -> None:
        optimizer.lr, size = rate * self.share, len(columns[-1]) // self.steps
        for first in range(0, size * self.steps, size):
            part = each(itemgetter(slice(first, first + size)), columns)
            optimizer.step(gradient(loss(*part), optimizer.moved))


class QCritic(nn.Module):
    """What both kinds share: a Q network, in units that follow its targets."""

    doubt: Tensor

    def __init__(
        self,
        actor: BehaviourCloning,
        q: nn.Module,
        log: Transitions,
        div: FDivergence,
        settings: Settings,
    ) -> None:
        super().__init__()
        self.actor, self._div, self._settings = actor, div, settings
        self.q = ScaledValue(q)
        self.q_optimizer = ClippedAdam(trained(q), settings.critic_lr)
        reward = log.reward.double()
        ending = 0.0 if log.terminated is None else float(log.terminated.double().mean())
        self.q.shift.fill_(float(reward.mean()) / (1 - settings.gamma * (1 - ending)))
        self.q.scale.fill_(float(reward.std(correction=0)) or float(reward.abs().max()) or 1)
        self.register_buffer("doubt", torch.tensor(0.0))
        most = float(reward.max())
        self._possible = max(most, most / (1 - settings.gamma))

    def target(self, batch: Transitions, following: Tensor) -> Tensor:
        """r + γ·v(s'), and never more than the rewards allow."""
        assert batch.terminated is not None
        following = following.clamp(max=self._possible).masked_fill(batch.terminated, 0)
        return batch.reward.add(following, alpha=self._settings.gamma)

    def weigh_doubt(self, q: Tensor, target: Tensor, reward: Tensor) -> None:
        """Follow the part of Q's error that no noise in the rewards could explain.

        Noise averages out, but this part compounds. Below it, a difference in Q is not trusted.
        """
        missed = (q - target).double().square().mean() - reward.double().var(correction=0)
        self.doubt.lerp_(_CAUTION * missed.clamp(min=0).sqrt().to(self.doubt), _DOUBT_RATE)


def td_error(q: Tensor, target: Tensor) -> Metrics:
    """The figure for held-out rows."""
    return {"held_out_td_error": float((q - target).double().square().mean().sqrt())}
