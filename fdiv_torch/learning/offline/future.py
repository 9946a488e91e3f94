"""What follows a row of a log, valued by fitted Q iteration under the reweighted policy."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.learning.offline.behaviour import Listed
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.replay.q import QFit, Sample
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.ensembles import Ensemble
from fdiv_torch.reweighting import reweight

_STEPS = 20  # On one sample of the log, and so for one Bellman backup.
_N_STEPS = 3
_POLICY_SHARE = 0.2  # Of Q's error, as the least η of the policy.


class FutureValue(nn.Module):
    """v(s) = Σ π·Q(s, ·), where π is the behaviour policy reweighted by Q.

    η is Q's error on new rows. Errors compound over backups, so a difference between two actions
    counts only as far as it stands out from that.
    """

    steps: Tensor
    finished: Tensor

    def __init__(
        self,
        behaviour: Listed,
        policy: NetworkPolicy,
        div: FDivergence,
        settings: Settings,
        most: int,
    ) -> None:
        super().__init__()
        # In a tuple, as it is no part of this module's state.
        self._given: tuple[Listed, Rows] = behaviour, behaviour.rows
        self._div, self._settings, self._most = div, settings, most
        self.q = QFit(Ensemble.like(policy, 1, 0, behaviour.count), settings.critic_lr)
        usual, self._possible = behaviour.rows.value_range(settings.gamma)
        self.q.shift.fill_(usual)
        self.register_buffer("steps", torch.tensor(0))
        self.register_buffer("finished", torch.tensor(False))

    @property
    def left(self) -> int:
        """The steps that it has yet to take."""
        return 0 if self.finished else max(self._most - int(self.steps), 1)

    @property
    def least_eta(self) -> float:
        """For the policy. Held-out rows can check what an action does to v, but not v itself."""
        return _POLICY_SHARE * self.q.td_error

    def fit(self, steps: int, generator: torch.Generator | None) -> None:
        """Take that many steps, in whole backups. The rate falls to 0 over the second half."""
        (behaviour, log), settings = self._given, self._settings

        def sampler(size: int) -> Sample:
            rows = log.draw(size, generator)
            reward, discount, last = log.returns(rows, settings.gamma, _N_STEPS)
            obs, next_obs = log.inputs(rows), log.inputs(last, following=True)
            return Sample(obs, behaviour.taken[rows], reward, discount, next_obs, rows, last)

        def next_value(sample: Sample) -> Tensor:
            return self._next_value(sample.next_obs, sample.last)

        for _ in range(0, steps, _STEPS):
            self.q.optimizer.lr = settings.critic_lr * min(2 * self.left / self._most, 1)
            self.q.fit(sampler, next_value, _STEPS, settings.minibatch, 1.0)
            self.steps += _STEPS
        self.finished.copy_(self.steps >= self._most)

    @torch.no_grad()
    def gained(self) -> tuple[Tensor, Tensor]:
        """(N,) γ·v(s'), and the mean of Q under the behaviour policy in s."""
        (behaviour, log), later, now = self._given, [], []
        for rows in log.spans():
            later.append(self._next_value(log.inputs(rows, following=True), rows))
            now.append((behaviour.options(rows)[0] * self.q(log.inputs(rows))[0]).sum(1))
        future = self._settings.gamma * torch.cat(later).masked_fill(log.terminated, 0)
        return future.double(), torch.cat(now).double()

    def _next_value(self, next_obs: Obs, rows: Tensor) -> Tensor:
        q, prior = self.q(next_obs)[0], self._given[0].next_prior[rows]
        eta = max(self.q.td_error, 1e-6 * float(self.q.scale))
        return (reweight(q, prior, self._div, eta).policy * q).sum(1).clamp(max=self._possible)
