"""A table from a fixed log, and the exact step that networks for discrete actions share."""

import math

import torch
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence, generator
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.counts import Counts
from fdiv_torch.learning.step_size import eta_for_spread
from fdiv_torch.models import TablePolicy
from fdiv_torch.reweighting import Step, reweight
from fdiv_torch.transitions import Transitions

_SHARPER = 5.0  # How many times lower the policy's η is than that of the values.
_SWEEPS = 20  # For each improvement.


def per_state(
    q: Tensor,
    prior: Tensor,
    div: FDivergence,
    eta: float | None,
    bound: float | None,
    sharp: bool,
    floor: float = 0,
) -> Step:
    """`reweight` at `eta`, or else at an η for each state, from the spread of its values.

    Each action that the log has counts alike in that spread. So a rare one must be the better by
    more to win, which an exact bound would not ask of it.
    """
    if eta is not None or bound is None:
        return reweight(q, prior, div, eta)
    even = (prior > 0) / (prior > 0).sum(1, keepdim=True)
    centred = q - (even * q).sum(1, keepdim=True)
    spread = (even * centred.double().square()).sum(1).sqrt().to(q)
    # Differences that rounding could make are none.
    rounding = 100 * torch.finfo(q.dtype).eps * q.abs().amax(1) + 1e-30
    etas = spread.maximum(rounding) * eta_for_spread(1 / _SHARPER if sharp else 1, bound, div)
    return reweight(centred, prior, div, etas.clamp(min=floor))


def describe_step(div: FDivergence, weight: Tensor, prior: Tensor) -> Metrics:
    """How far the policy is from the log's, given (N,) weights, or (N, A) with their `prior`."""

    def mean(x: Tensor) -> float:
        return float((prior * x).where(prior > 0, 0).sum()) / len(weight)

    size = mean(weight) ** 2 / mean(weight.square())
    return {"divergence": mean(generator(div, weight)), "effective_sample_size": size}


class LoggedTable(nn.Module):
    """Policy iteration in the counted model, each time from the log's own policy."""

    value: Tensor
    evaluated: Tensor

    def __init__(
        self, policy: TablePolicy, log: Transitions, div: FDivergence, settings: Settings
    ) -> None:
        super().__init__()
        self.policy, self.counts, self._log = policy, Counts(policy.probs), log
        self._div, self._settings = div, settings
        self.counts.add(log)
        self.register_buffer("value", torch.zeros_like(policy.probs[:, 0]))
        self.register_buffer("evaluated", policy.probs.clone())

    @torch.no_grad()
    def improve(self, sweeps: int, eta: float | None) -> Metrics:
        """Make that many Bellman backups, and set the table."""
        policy, counts, settings = self.policy, self.counts, self._settings
        tries, gamma = counts.tries, settings.gamma
        known = tries.any(1)
        # In a state that the log lacks, do what it does overall.
        prior = torch.where(known[:, None], tries, tries.sum(0))
        prior = prior / prior.sum(1, keepdim=True)
        reward = torch.where(tries > 0, counts.rewards / tries, counts.rewards.sum() / tries.sum())
        for _ in range(math.ceil(sweeps / _SWEEPS)):
            # A state that the log only ever arrives in is worth no more than its worst.
            worst = self.value[known].min()
            self.value[~known], reward[~known] = worst, (1 - gamma) * worst
            q, self.value = counts.action_values(self.evaluated, reward, gamma, self.value, _SWEEPS)
            step = per_state(q[known], prior[known], self._div, eta, settings.bound, True)
            self.evaluated = prior.index_put((known,), step.policy)
        policy.probs = self.evaluated
        return self._metrics(q, prior) | {"eta": float(step.eta.median())}

    def _metrics(self, q: Tensor, prior: Tensor) -> Metrics:
        policy, counts, log = self.policy, self.counts, self._log
        state, action, successor = (
            x.long().reshape(-1) for x in (log.obs, log.action, log.next_obs)
        )
        following = self._settings.gamma * self.value[successor]
        if log.terminated is not None:
            following = following.masked_fill(log.terminated, 0)
        # Each row is held out in turn, from the mean of its pair or, if it is alone, of all rows.
        tries, target = counts.tries[state, action], log.reward + following
        error = (target - q[state, action]) * tries / (tries - 1)
        error = error.where(tries > 1, target - target.mean())
        weight = (policy.probs / prior).nan_to_num(0)
        visits = counts.tries / counts.tries.sum() * len(prior)
        return describe_step(self._div, weight, visits) | {
            "held_out_td_error": float(error.square().mean().sqrt()),
            "held_out_policy_loss": float(torch.special.entr(policy.probs).sum(1)[state].mean()),
            "dual": float(self.value[state].mean()),
        }
