"""A table policy, with the counts of its log."""

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, indices
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.offline.step import Reweighting
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.learning.tabular.counts import Counts
from fdiv_torch.models import TablePolicy
from fdiv_torch.transitions import Transitions


class Table(nn.Module):
    """Its `batch` is the log as indices of states and actions."""

    def __init__(self, policy: TablePolicy, rows: Rows, settings: Settings) -> None:
        super().__init__()
        self.policy, (states, actions) = policy, policy.probs.shape
        state, successor, action = (
            indices(name, column(name, values, len(rows)), size)
            for name, values, size in (
                ("obs", rows.encoded(rows.log.obs), states),
                ("next_obs", rows.encoded(rows.log.next_obs), states),
                ("action", rows.action, actions),
            )
        )
        self.batch = Transitions(
            state, action, rows.reward, successor, rows.terminated, rows.weight
        )
        self.counts, self.temperature = Counts(policy.probs), Temperature(settings)
        self.counts.add(self.batch)

    def likeliest(self, states: Tensor) -> Tensor:
        """The policy's actions."""
        return self.policy.probs.argmax(1)[states.flatten().long()]

    def set(self, step: Reweighting, eta: float) -> Metrics:
        """Make the table the step at `eta`, and return metrics."""
        policy, tried = step.policy(eta), self.counts.tries.any(0)
        self.temperature.advance(eta, self.batch.reward)
        # A mask may forbid the best action, so those that the step drops keep their order.
        q = step.q.masked_fill(step.prior == 0, -1e300).masked_fill(~tried, -torch.inf)
        self.policy.probs = policy.maximum(1e-30 * q.argsort(1).argsort(1).double() * tried)
        entropy = step.mean(torch.special.entr(policy).sum(1))
        return step.describe(policy) | {"eta": eta, "held_out_policy_loss": entropy}
