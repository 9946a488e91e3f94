"""An off-policy actor-critic, as SAC is, whose policy takes the f-bounded step from a slow copy."""

import copy
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.trees import Obs, each
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.minibatches import in_turn
from fdiv_torch._nn.parameters import follow, gradient, trained
from fdiv_torch.config.hyperparameters import (
    DEFAULT_REPLAY_SIZE,
    DISCRETE_REPLAY,
    NOT_FOR_REPLAY,
    REPLAY,
    Settings,
)
from fdiv_torch.divergences import FDivergence
from fdiv_torch.errors import RunError
from fdiv_torch.learning.base import POLICY_OVERFLOW, BaseLearner, Metrics
from fdiv_torch.learning.replay.actions import DiscreteActions, RealActions
from fdiv_torch.learning.replay.buffer import ReplayBuffer
from fdiv_torch.learning.replay.novelty import with_novelty_bonus
from fdiv_torch.learning.replay.q import QFit, Sample
from fdiv_torch.learning.replay.sparse_inputs import SparseInputs
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.ensembles import Ensemble
from fdiv_torch.transitions import Transitions

_STEPS = 16  # Of Q on one draw from the buffer. The actor takes half as many.
_N_STEPS = 3  # With fewer, Hopper is slow to learn that a dive ends in a fall.
_TAU, _POLICY_TAU = 0.02, 0.004  # Of the target network and of the slow policy, at each step.
_LEAST_ROWS = 256  # Before the first update.
# By default there is an update for each step at first, when rows are scarcest, and later fewer.
_SCARCE_ROWS, _LATE_RATIO = 6000, 0.5
_MOST_FOR_A_LOG = 3000  # Updates for rows that the policy did not play.
# The logarithms of η and of the entropy's weight move at these rates, from these first values. If
# the entropy falls any faster, Hopper settles on a dive.
_ETA_RATE, _ENTROPY_RATE = 0.003, 0.001
_FIRST_ETA, _FIRST_ENTROPY_WEIGHT = 0.03, 0.1
# Where the targets are mostly noise, Q fits bumps to it, and an unlucky action is never tried
# again. So Q's first layer has weight decay, and some real actions are uniform. Both rise to these
# as Q explains less of its targets.
_MOST_WEIGHT_DECAY, _MOST_EPSILON = 0.01, 0.75
_CHOICE_UNIT = 0.25  # The lack of entropy that moves its weight at the full rate; 1 for a real.
# "dual" is the released name of "q_loss".
_METRICS = "q_loss", "dual", "policy_loss", "entropy", "policy_divergence", "eta"


class ReplayLearner(BaseLearner):
    """Fits twin Q networks to a replay buffer, and an actor to Q. `policy` is its slow copy.

    The actor maximises E Q + τ·entropy - η·D_f(actor ‖ policy). The multiplier η holds that
    divergence at or under `bound`, and τ holds the entropy at a target. Play with `policy`, which
    averages out the actor's noise.

    Pass `update` about `batch_size` new rows at a time.

    Args:
        policy: of one discrete choice, or else of reals alone and `squashed`. Q takes its shape.
        div: the divergence. By default α = 0.5.
        **given: `replay_size`, `updates_per_step`, `bound` or `eta`, `gamma`, `minibatch`,
            `critic_lr`, `policy_lr` and `iteration_steps`.

    Attributes:
        buffer: it is no part of the `state_dict`, as it may be large.
    """

    updates: Tensor
    owed: Tensor
    log_eta: Tensor
    log_entropy_weight: Tensor

    def __init__(self, policy: NetworkPolicy, div: FDivergence | None = None, **given: Any) -> None:
        network = isinstance(policy, NetworkPolicy)
        if not (network and (policy.squashed or (len(policy.choices), policy.reals) == (1, 0))):
            raise ValueError("policy must be a NetworkPolicy of one choice, or of squashed reals")
        defaults = REPLAY if policy.squashed else REPLAY | DISCRETE_REPLAY
        super().__init__(div, settings := Settings.completed(given, defaults))
        if settings.gamma == 1:
            raise ValueError("replay needs gamma below 1")
        self._warn_of_unused("this learner has a replay buffer", *NOT_FOR_REPLAY)
        self.policy, self.actor = policy, copy.deepcopy(policy)
        self.actor.normalizer = normalizer = policy.normalizer
        self.statistics = None if normalizer is None else SparseInputs(normalizer)
        twins = Ensemble.like(policy, 2, policy.reals, sum(policy.choices) or 1, shared=True)
        self.q = QFit(twins, settings.critic_lr)
        self.optimizer = FlatAdam(trained(self.actor), settings.policy_lr)
        self.buffer = ReplayBuffer(settings.replay_size or DEFAULT_REPLAY_SIZE)
        self._actions = (RealActions if policy.squashed else DiscreteActions)(self.q, self.div)
        self.register_buffer("updates", torch.tensor(0))
        self.register_buffer("owed", torch.tensor(0.0, dtype=torch.float64))
        # Both are in the units of Q's outputs.
        self.register_buffer("log_eta", torch.tensor(math.log(_FIRST_ETA)))
        self.register_buffer("log_entropy_weight", torch.tensor(math.log(_FIRST_ENTROPY_WEIGHT)))

    def update(
        self,
        batch: Transitions,
        mask: Tensor | None = None,
        generator: torch.Generator | None = None,
        *,
        next_mask: Tensor | None = None,
    ) -> Metrics:
        """Store a batch, make the updates that its rows earn, and return metrics to log.

        Args:
            batch: in time order, or from `Transitions.from_rollout`, with real actions in [-1, 1].
            mask, next_mask: (N, options) true for what is legal in `obs`, and in `next_obs`.
            generator: draws the minibatches and the noise. By default PyTorch's own does.
        """
        self._store(batch, mask, next_mask)
        if not self.updates:  # The policy may have been given weights since `__init__`.
            follow(self.actor, self.policy, 1)
        ratio = min(max(_SCARCE_ROWS / int(self.seen + len(batch)), _LATE_RATIO), 1)
        self.owed += len(batch) * (self.settings.updates_per_step or ratio)
        self.seen += len(batch)
        metrics = dict.fromkeys(_METRICS, math.nan)
        while self.owed >= 2 and len(self.buffer) >= min(_LEAST_ROWS, self.buffer.size):
            steps = min(int(self.owed) // 2 * 2, _STEPS)
            metrics = self._learn(steps, generator)
            self.owed -= steps
        return metrics

    def add_log(
        self, log: Transitions, mask: Tensor | None = None, next_mask: Tensor | None = None
    ) -> None:
        """Store rows that another policy played. The next `update` learns from them first."""
        self._store(log, mask, next_mask)
        self.owed.add_(len(log)).clamp_(max=_MOST_FOR_A_LOG)

    @torch.enable_grad()
    def _learn(self, steps: int, generator: torch.Generator | None) -> Metrics:
        """`steps` updates of Q, then half as many of the actor, on one draw from the buffer."""
        actor, actions, settings, q = self.actor, self._actions, self.settings, self.q
        size, weight = settings.minibatch, math.exp(self.log_entropy_weight)

        # The critic: n-step returns, which go on with the actor's own actions.
        def next_value(sample: Sample) -> Tensor:
            then = actor.given(sample.next_obs, self._mask(sample.last))
            return actions.value(sample.next_obs, then, weight * float(q.scale), generator)

        sample, _ = q.fit(partial(self._sample, generator), next_value, steps, size, _TAU)
        noise = min(float(q.loss), 1) ** 2  # From the share of its targets' variance that Q misses.
        q.decay_first_layer(_MOST_WEIGHT_DECAY * steps * noise)

        # The actor: the primal (4), with the slow copy as the old policy.
        eta = settings.eta / float(q.scale) if settings.eta else math.exp(self.log_eta)
        if actor.squashed and not settings.eta:
            eta, self.optimizer.lr = _eta_and_rate(eta, settings.policy_lr)
        found = []
        for obs, rows in in_turn(size, sample.obs, sample.rows[: steps // 2 * size]):
            mask = self._mask(rows)
            with torch.no_grad():
                slow = self.policy.given(obs, mask)
            terms = actions.terms(obs, actor.given(obs, mask), slow, eta, weight, generator)
            self.optimizer.step(gradient(terms.loss, self.optimizer.moved))
            found.append(torch.stack(terms).detach())
        loss, entropy, target_entropy, moved = torch.stack(found).mean(0).tolist()
        if not math.isfinite(loss + entropy + moved):
            raise RunError(POLICY_OVERFLOW)

        # The multipliers, by dual ascent, and the slow copy.
        lacking = (target_entropy - entropy) / (actor.reals or _CHOICE_UNIT)
        _ascend(self.log_entropy_weight, _ENTROPY_RATE * steps, lacking)
        if settings.bound is not None:
            _ascend(self.log_eta, _ETA_RATE * steps, moved / settings.bound - 1)
        if actor.squashed:
            actor.epsilon.fill_(_MOST_EPSILON * noise)
        follow(self.policy, actor, 1 - (1 - _POLICY_TAU) ** steps)
        self.updates += steps
        values = q.td_error**2, q.td_error**2, loss, entropy, moved, eta * float(q.scale)
        return dict(zip(_METRICS, values, strict=True))

    def _sample(self, generator: torch.Generator | None, size: int) -> Sample:
        drawn = self.buffer.sample(size, self.settings.gamma, _N_STEPS, generator)
        obs, action, reward, discount, next_obs = each(self._to_device, drawn[:5])
        action = action if self.policy.squashed else action.long().reshape(-1)
        obs, next_obs = self._inputs(obs), self._inputs(next_obs)
        if self.buffer.eventless or not self.policy.squashed:
            self.q.start_at(reward.mean(), discount.mean())
        if self.buffer.eventless:
            reward = with_novelty_bonus(reward, next_obs)
        return Sample(obs, action, reward, discount, next_obs, *drawn[5:])

    def _store(self, batch: Transitions, mask: Tensor | None, next_mask: Tensor | None) -> None:
        if batch.weight is not None:
            raise ValueError("a replay buffer takes rows with no weight")
        if (mask is None) != (next_mask is None):
            raise ValueError("mask and next_mask go together: Q needs to know what is legal next")
        if self.policy.squashed and float(batch.action.abs().max()) > 1.001:
            raise ValueError("real actions must lie in [-1, 1], as the policy gives them")
        if self.statistics is not None:
            self.statistics.update(each(self._to_device, batch.obs))
        masks = (m if m is None else torch.as_tensor(m).cpu() != 0 for m in (mask, next_mask))
        with self._clipped(batch) as batch:
            self.buffer.add(batch if batch.reward.is_cpu else batch.to("cpu"), *masks)

    def _mask(self, slots: Tensor) -> Tensor | None:
        mask = self.buffer.mask(slots)
        return None if mask is None else self._to_device(mask)

    def _to_device(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.q.scale.device)

    def _inputs(self, obs: Obs) -> Obs:
        obs = obs if self.policy.normalizer is None else self.policy.normalizer(obs)
        return each(lambda leaf: leaf.float() if leaf.is_floating_point() else leaf, obs)


def _eta_and_rate(eta: float, lr: float) -> tuple[float, float]:
    """Past its first value the multiplier shortens the actor's steps, and η stays where it is.

    No η can undo the noise of Adam's steps, and a large one drowns Q.
    """
    return min(eta, _FIRST_ETA), lr * min(_FIRST_ETA / eta, 1)


def _ascend(log_multiplier: Tensor, rate: float, excess: float) -> None:
    log_multiplier.add_(rate * min(max(excess, -1), 1)).clamp_(-14, 3)
