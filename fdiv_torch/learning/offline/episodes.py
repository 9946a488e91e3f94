"""Networks from episodes: fitted Q iteration under the reweighted policy of the log."""

import copy
from abc import abstractmethod

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, in_parts
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.parameters import trained
from fdiv_torch.divergences import generator as f_of
from fdiv_torch.divergences import slope_at
from fdiv_torch.dual import DualLoss
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.distillation import STEPS, Distillation, descend
from fdiv_torch.learning.offline.one_step import OneStep
from fdiv_torch.learning.offline.rows import FOLDS
from fdiv_torch.learning.offline.step import Reweighting, lower_end, supported
from fdiv_torch.learning.offline.way import Task, Way
from fdiv_torch.learning.replay.n_step import END, n_step_returns
from fdiv_torch.learning.replay.q import QFit, Sample
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.models import MLPValue
from fdiv_torch.models.ensembles import Ensemble
from fdiv_torch.transitions import Transitions

# η over Q's error, for discrete actions. Errors compound over backups, so that of v is larger.
_VALUE_ETA, _POLICY_ETA = 4.0, 0.4
_EASIER = 5  # The clone and the distilled policy take this many times fewer steps than Q.
_HEAVIEST = 3.0  # The largest weight, for an f whose weights grow faster than the advantages.


class Episodes(Way):
    """Q, and the values that it is backed up from. One of `folds` folds is not learned from.

    The rows of a sample have `n_steps` rewards.
    """

    n_steps: int

    def __init__(self, student: Distillation, task: Task, net: Ensemble, folds: int) -> None:
        super().__init__(task)
        self.student, self.q, rows = student, QFit(net, task.settings.critic_lr), task.rows
        held = rows.folds(folds) == 0
        self._held, learned = held.nonzero()[:, 0], ~held | held.all()
        self._edges = (rows.weight * learned).cumsum(0)
        self._link = rows.link.where(held[rows.link] == held, END)
        going = task.settings.gamma * (1 - rows.terminated.double().mean())
        self.q.start_at(rows.reward[learned].mean(), going)

    def update(self, due: int, left: int, generator: torch.Generator | None) -> Metrics:
        """Back Q up, and improve on it. The rates fall to 0 over the second half of the run."""

        def sampler(size: int) -> Sample:
            draws = torch.rand(size, generator=generator, dtype=torch.float64).to(self._edges)
            rows = torch.searchsorted(self._edges, (1 - draws) * self._edges[-1])
            return self._sample(rows, self.n_steps)

        for done in range(0, due, STEPS):
            steps, rate = min(STEPS, due - done), min(2 * (left - done) / self.task.updates, 1)
            self.q.optimizer.lr = rate * self.settings.critic_lr
            sample, target = self.q.fit(
                sampler, self._next_value, steps, self.settings.minibatch, 1.0
            )
            self._improve(sample, target, rate)
        return self._conclude(due == left, generator)

    def _sample(self, rows: Tensor, steps: int) -> Sample:
        log, gamma = self.rows, self.settings.gamma
        *sums, last = n_step_returns(rows, self._link, log.reward, log.terminated, gamma, steps)
        reward, discount = (column.float() for column in sums)
        obs, next_obs = log.inputs(rows), log.inputs(last, following=True)
        return Sample(obs, self._action(rows), reward, discount, next_obs, rows, last)

    @abstractmethod
    def _action(self, rows: Tensor) -> Tensor:
        """As Q takes it."""

    @abstractmethod
    def _next_value(self, sample: Sample) -> Tensor: ...

    @abstractmethod
    def _improve(self, sample: Sample, target: Tensor, rate: float) -> None:
        """Fit the other networks on the rows that Q was just fitted on."""

    @abstractmethod
    def _conclude(self, last: bool, generator: torch.Generator | None) -> Metrics:
        """End an update, or the `last` one."""


class ListedEpisodes(Episodes):
    """Discrete actions. v is that of the exact step from a clone of the log's policy."""

    n_steps = 3

    def __init__(self, student: Distillation, task: Task) -> None:
        self._taken, options = task.actions.place_of(task.rows.action), task.actions.count
        super().__init__(student, task, Ensemble.like(student.policy, 1, 0, options), FOLDS)
        self.clone = Ensemble.like(student.policy, 1, 0, options)
        self.optimizer = FlatAdam(trained(self.clone), task.settings.critic_lr)

    def _action(self, rows: Tensor) -> Tensor:
        return self._taken[rows]

    @torch.no_grad()
    def _step(self, obs: Obs) -> Reweighting:
        q = in_parts(lambda x: self.q(x)[0], obs)
        prior = supported(in_parts(lambda x: self.clone(x)[0], obs).softmax(1), len(self.rows))
        return Reweighting(q, prior, torch.ones_like(q[:, 0]), self.div)

    def _next_value(self, sample: Sample) -> Tensor:
        step = self._step(sample.next_obs)
        eta = max(_VALUE_ETA * self.q.td_error, 1e-6 * float(self.q.scale))
        return (step.policy(eta) * step.q).sum(1)

    def _improve(self, sample: Sample, target: Tensor, rate: float) -> None:
        def loss(obs: Obs, action: Tensor) -> Tensor:
            return nn.functional.cross_entropy(self.clone(obs)[0], action)

        some = sample.rows[: -(-len(target) // _EASIER)]
        self.optimizer.lr, size = self.q.optimizer.lr, self.settings.minibatch
        descend(self.optimizer, loss, size, self.rows.inputs(some), self._taken[some])

    def _conclude(self, last: bool, generator: torch.Generator | None) -> Metrics:
        """Fit the policy: to the step on Q if later rewards hang on the actions, else as one step.

        The noise of a whole return would drown a plain effect on the next reward.
        """
        rows, updates = self.rows, self.task.updates
        if not last:
            return {}
        error, evident = self._check()
        if not evident:
            return OneStep(self.student, self.task).update(updates, updates, generator)
        parts = [self._step(rows.inputs(x)) for x in torch.arange(len(rows)).split(rows.part_size)]
        q, prior = torch.cat([x.q for x in parts]), torch.cat([x.prior for x in parts])
        step = Reweighting(q.cpu(), prior.cpu(), rows.weight.cpu(), self.div)
        least = max(_POLICY_ETA * error, 1e-6 * step.scale())
        eta = self.settings.eta or max(least, step.least_eta(self.settings.bound))
        rates = torch.linspace(1, 0, max(updates // _EASIER, min(updates, 300)))
        fit = self.student.imitate(rows.inputs, self.student.targets(step, eta), rates, generator)
        metrics = step.describe(policy := step.policy(eta)) | {"held_out_td_error": error}
        return metrics | fit | {"eta": eta, "dual": step.mean((policy * step.q).sum(1))}

    def _check(self) -> tuple[float, bool]:
        """On held-out rows: Q's error, and whether its advantages foretell what comes next."""
        found = []
        for rows in self._held.split(self.rows.part_size):
            step = self._step((sample := self._sample(rows, 1)).obs)
            taken = step.q.gather(1, sample.action[:, None])[:, 0]
            usual, later = (step.prior * step.q).sum(1), sample.discount * self._next_value(sample)
            found.append(torch.stack([sample.reward + later - taken, taken - usual, later - usual]))
        errors, advantage, change = torch.cat(found, 1).double()
        scores = (advantage - advantage.mean()) * (change - change.mean())
        weight = self.rows.weight[self._held]
        either_way = (torch.stack([weight, x, 0 * x], 1) for x in (scores, -scores))
        evident = any(lower_end(gains, self._held) > 0 for gains in either_way)
        return float(errors.square().mean().sqrt()), evident


class RealEpisodes(Episodes):
    """Real actions, as in IQL: v minimises the dual on Q, and the policy fits the weighted log.

    Attributes:
        eta: that of the policy's weights.
    """

    eta: Tensor
    n_steps = 1

    def __init__(self, student: Distillation, task: Task) -> None:
        policy, settings = student.policy, task.settings
        super().__init__(student, task, Ensemble.like(policy, 1, task.actions.width, 1), 4 * FOLDS)
        inputs, *hidden = [x.in_features for x in policy.layers if isinstance(x, nn.Linear)]
        value = MLPValue(inputs, hidden, activation="relu", encoder=copy.deepcopy(policy.encoder))
        self.value = value.to(task.rows.device, torch.float32)
        self.value.shift.copy_(self.q.shift)
        for net in (self.q, self.value):
            net.scale.fill_(float(task.rows.reward.std(correction=0)) or abs(net.shift) or 1)
        self.dual = DualLoss(self.value, task.div, 1.0, gamma=settings.gamma)
        self.optimizer = FlatAdam(trained(self.value), settings.critic_lr)
        self.temperature = Temperature(settings)
        near, far = task.div.f_second(torch.tensor([1.0, 100.0]))
        self._ceiling = slope_at(task.div, _HEAVIEST if far < near else 100)
        self.register_buffer("eta", self.q.shift.new_ones(()))

    def _action(self, rows: Tensor) -> Tensor:
        return self.task.actions.features(self.rows.action[rows])

    def _next_value(self, sample: Sample) -> Tensor:
        """Q of the policy's own action.

        v is little more than the log's own value, and a policy that is greedy for that can be
        worse than the log.
        """
        obs, actions = sample.next_obs, self.task.actions
        own = actions.nearest(actions.features(in_parts(self.student.likeliest, obs)))
        return self._q(obs, own)

    def _improve(self, sample: Sample, target: Tensor, rate: float) -> None:
        q, temperature = self._q(sample.obs, sample.action), self.temperature
        self.value.follow(target)
        self.optimizer.lr = self.q.optimizer.lr
        self._fit_value(sample, q)

        step = self._step(q - self._v(sample.obs))
        eta = max(step.scale() / 2, step.least_eta(self.settings.bound))
        self.eta.fill_(temperature.given or temperature.floored(eta))
        self.student.regress(sample.obs, self.rows.action[sample.rows], self._weights(step), rate)

    def _fit_value(self, sample: Sample, q: Tensor) -> None:
        """Minimise the dual, with Q as its target."""
        now = self._v(sample.obs)
        eta = self.temperature.given or self._step(q - now).scale()
        self.dual.eta = self.dual.eta.new_tensor(eta)
        target = q.minimum(now + eta * self._ceiling)
        batch = Transitions(sample.obs, sample.action, sample.reward, sample.obs, target=target)

        def loss(rows: Tensor) -> Tensor:
            return self.dual(batch.select(rows)) / self.value.scale

        every = torch.arange(len(q), device=q.device)
        descend(self.optimizer, loss, self.settings.minibatch, every)

    @torch.no_grad()
    def _conclude(self, last: bool, generator: torch.Generator | None) -> Metrics:
        """The metrics of held-out rows."""
        sample = self._sample(self._held[: self.rows.part_size], 1)
        q, value = self._q(sample.obs, sample.action), self._v(sample.obs)
        weight, action = self._weights(self._step(q - value)), self.rows.action[sample.rows]
        errors = q - sample.reward - sample.discount * self._next_value(sample)
        self.temperature.advance(float(self.eta), self.rows.reward)
        loss = self.student.surprise(sample.obs, action.reshape(len(q), -1), weight)
        return self.student.noise() | {
            "held_out_td_error": float(errors.double().square().mean().sqrt()),
            "held_out_policy_loss": float(loss),
            "dual": float((weight * q).mean()),
            "divergence": float(f_of(self.div, weight).mean()),
            "effective_sample_size": 1 / float(weight.square().mean()),
            "eta": float(self.eta),
        }

    def _step(self, advantage: Tensor) -> Reweighting:
        """With the rows as the options of one state."""
        uniform = torch.full_like(advantage[None], 1 / len(advantage))
        return Reweighting(advantage[None], uniform, advantage.new_ones(1), self.div)

    def _weights(self, step: Reweighting) -> Tensor:
        capped = (step.q - step.q.mean()).clamp(max=self.eta * self._ceiling)
        return step._replace(q=capped).policy(float(self.eta))[0] * capped.shape[1]

    @torch.no_grad()
    def _q(self, obs: Obs, action: Tensor) -> Tensor:
        return in_parts(lambda pair: self.q.taken(*pair)[0], (obs, action))

    @torch.no_grad()
    def _v(self, obs: Obs) -> Tensor:
        return in_parts(self.value, obs)[:, 0]
