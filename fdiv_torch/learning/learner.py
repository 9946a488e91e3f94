"""The public face of the algorithms that learn from a policy's own batches."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import NotFiniteError, widest
from fdiv_torch._nn.parameters import is_table
from fdiv_torch.config.hyperparameters import BUFFER, PAPER, POLICY_NETWORK, VALUE_NETWORK, Settings
from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import (
    POLICY_OVERFLOW,
    VALUE_OVERFLOW,
    BaseLearner,
    Metrics,
    TensorMetrics,
)
from fdiv_torch.learning.on_policy.actor import Actor
from fdiv_torch.learning.on_policy.critic import Critic
from fdiv_torch.learning.on_policy.critic_linear import LinearCritic
from fdiv_torch.learning.on_policy.critic_network import NetworkCritic
from fdiv_torch.learning.on_policy.memory import Memory, NoMemory, Privileged, PrivilegedValue
from fdiv_torch.learning.on_policy.update import OnPolicy
from fdiv_torch.learning.tabular.paper import PaperTable
from fdiv_torch.models import LinearValue, NetworkPolicy, Normalizer, TablePolicy
from fdiv_torch.models.recurrent import Recurrent
from fdiv_torch.transitions import Transitions


class Learner(BaseLearner):
    """A critic that minimises `DualLoss`, and an actor that minimises `policy_loss`.

    Collect about `batch_size` rows with the policy, pass them to `update`, and repeat. `train`
    does just that.

    Args:
        policy: maps observations, and a mask if `update` is given one, to a distribution with
            `log_prob` and `entropy`, such as those of `torch.distributions`. Or else a policy
            from `fdiv_torch.models`, which brings its own normalizer.
        value_net: maps observations to (N,) or (N, 1). It learns in units of its targets' spread,
            so read values from `dual.value_net`. A `LinearValue` or a table is solved exactly.
        div: the divergence. By default α = 0.5.
        normalizer: is updated with each batch, and feeds both networks. Act on
            `policy(normalizer(obs))`.
        **settings: the config keys that concern learning, such as `bound` or `gamma`.

    Attributes:
        lr_factor: multiplies both learning rates. Set it between updates, for a schedule.
    """

    lr_factor = 1.0
    algorithm: OnPolicy | PaperTable

    def __init__(
        self,
        policy: nn.Module,
        value_net: nn.Module,
        div: FDivergence | None = None,
        *,
        normalizer: Normalizer | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(policy, TablePolicy):
            settings = {**settings, "method": "paper"}
        if settings.get("method") == "replay":
            raise ValueError("method replay has a learner of its own: use ReplayLearner")
        paper = settings.get("method") == "paper"
        super().__init__(div, Settings.completed(settings, PAPER if paper else {}))
        if isinstance(policy, NetworkPolicy):
            if normalizer not in (None, policy.normalizer):
                raise ValueError("normalizer is not needed: this policy brings its own")
            normalizer = policy.normalizer
        self.policy, self.normalizer = policy, normalizer
        recurrent = [part for part in value_net.modules() if isinstance(part, Recurrent)]
        memory = Memory(*recurrent) if recurrent else NoMemory()
        if isinstance(value_net, PrivilegedValue):
            memory, value_net = Privileged(value_net.normalizer), value_net.net
        critic: Critic
        if isinstance(value_net, LinearValue) or is_table(value_net):
            critic = LinearCritic(value_net, self.div, self.settings)
            self._warn_of_unused("the value function is solved exactly", *VALUE_NETWORK)
        else:
            critic = NetworkCritic(value_net, memory, self.div, self.settings)
            self._warn_of_unused("the value function is a network", "solver")
        if isinstance(policy, TablePolicy):
            self.algorithm = PaperTable(policy, critic, self.settings)
            self._warn_of_unused("the policy is a table", *POLICY_NETWORK)
        else:
            self._warn_of_unused("the policy is no table", "unsampled")
            actor = Actor(policy, normalizer, memory, self.div, self.settings)
            self.algorithm = OnPolicy(actor, critic, self.settings)
        self._warn_of_unused("this learner has no replay buffer", *BUFFER)
        self.to(self.dual.eta.device)

    @property
    def dual(self) -> DualLoss:
        """The critic's loss."""
        return self.algorithm.critic.dual

    @torch.enable_grad()
    def update(
        self,
        batch: Transitions,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Metrics:
        """Improve the policy on rows that it has just produced. Return metrics to log.

        Args:
            batch: in time order, or from `Transitions.from_rollout`.
            mask: (N, ...) true for the actions that were legal.
            generator: shuffles the rows. By default PyTorch's own does.
        """
        if batch.weight is not None:
            raise ValueError("batch must be the policy's own samples, with no weight")
        masks = () if mask is None else (torch.as_tensor(mask, device=batch.reward.device) != 0,)
        with self._clipped(batch) as batch:
            try:
                found = self.algorithm.update(batch, masks, self.lr_factor / self.growth, generator)
            except NotFiniteError:  # On a CPU the losses look for themselves.
                raise RunError(VALUE_OVERFLOW) from None
            metrics = _read(found)
        self.algorithm.critic.check(metrics)
        if math.isnan(metrics.get("policy_divergence", 0)):
            raise RunError(POLICY_OVERFLOW)
        if math.isnan(metrics["explained_variance"]):
            del metrics["explained_variance"]
        self.seen += len(batch)
        return metrics


def _read(metrics: TensorMetrics) -> Metrics:
    """All in one transfer, as each would wait for the device."""
    tensors = {key: widest(value) for key, value in metrics.items() if isinstance(value, Tensor)}
    read = dict(zip(tensors, torch.stack([*tensors.values()]).tolist(), strict=True))
    return {key: read.get(key, value) for key, value in metrics.items()}
