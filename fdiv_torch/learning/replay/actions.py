"""Replay's expectations over a policy's actions: exact for choices, and drawn for reals."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from fdiv_torch._math.trees import Obs
from fdiv_torch.divergences import FDivergence, slope_at
from fdiv_torch.learning.replay.q import QFit
from fdiv_torch.models.distributions import log_tanh_slope
from fdiv_torch.reweighting import reweight

# The entropy to keep: for each real action, and as a share of the most that a choice could have.
_REAL_ENTROPY, _CHOICE_ENTROPY = -0.7, 0.3
_WIDEST_LOG_RATIO = 3.0  # Past this, one draw would swamp the divergence of a minibatch.
_MIXING = 1e-3  # Of the uniform policy into the prior, or a dropped action could never return.


class Terms(NamedTuple):
    """Means over some states. The `loss` is in the units of the Q network's outputs."""

    loss: Tensor
    entropy: Tensor
    target_entropy: Tensor
    divergence: Tensor


class DiscreteActions(NamedTuple):
    """Its methods take `Categorical` distributions."""

    q: QFit
    div: FDivergence

    def value(self, obs: Obs, policy: Any, weight: float, generator: object) -> Tensor:
        """(N,) by the target network."""
        return _cautious((self.q(obs, target=True) * policy.log_probs.exp()).sum(2))

    def terms(
        self, obs: Obs, policy: Any, slow: Any, eta: float, weight: float, generator: object
    ) -> Terms:
        """The cross-entropy to the exact step, which a gradient through the softmax would miss.

        The entropy's gradient joins Q, and its curvature η. For KL that is exact.
        """
        with torch.no_grad():
            legal = slow.log_probs > -1e8
            options = legal.sum(1, keepdim=True)
            prior = slow.log_probs.exp().lerp(legal / options, _MIXING)
            q = self.q.net(obs).mean(0) - weight * prior.clamp(min=1e-30).log()
            wanted = reweight(q, prior, self.div, eta + weight).policy
            moved = self.div(wanted, prior).mean()
        loss = -(wanted * policy.log_probs).sum(1).mean()
        return Terms(loss, policy.entropy().mean(), _CHOICE_ENTROPY * options.log().mean(), moved)


class RealActions(NamedTuple):
    """Its methods take `SquashedGaussian` distributions."""

    q: QFit
    div: FDivergence

    def value(
        self, obs: Obs, policy: Any, weight: float, generator: torch.Generator | None
    ) -> Tensor:
        """(N,) by the target network, with the entropy's bonus."""
        drawn, density = policy.rsample(_noise(policy.mean, generator))
        value = _cautious(self.q(obs, drawn.tanh(), target=True)[..., 0])
        return value + weight * (log_tanh_slope(drawn) - density)

    def terms(
        self,
        obs: Obs,
        policy: Any,
        slow: Any,
        eta: float,
        weight: float,
        generator: torch.Generator | None,
    ) -> Terms:
        """The gradient flows through one drawn action in each state, and the lower twin."""
        drawn, density = policy.rsample(_noise(policy.mean, generator))
        value = self.q.net(obs, drawn.tanh()).amin(0).mean()
        entropy = (log_tanh_slope(drawn) - density).mean()
        # D_f = E f(ρ)/ρ under the new policy. Taking the tangent off f changes only the noise.
        log_ratio = density - slow.normal_log_prob(drawn)
        inside = log_ratio.clamp(-_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        ratio = inside.exp()
        moved = (self.div.f(ratio) - slope_at(self.div, 1.0) * (ratio - 1)) / ratio
        moved = (moved + (log_ratio - inside).relu()).mean()
        # The uniform draws bring some entropy. Much less, and the actor sticks where tanh is flat.
        target = drawn.shape[1] * (_REAL_ENTROPY - policy.epsilon)
        return Terms(eta * moved - value - weight * entropy, entropy, target, moved)


def _cautious(twins: Tensor) -> Tensor:
    """Halfway from their mean to the lower one, whose bias alone would discourage exploring."""
    return twins.mean(0).lerp(twins.amin(0), 0.5)


def _noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, generator=generator).to(like)
