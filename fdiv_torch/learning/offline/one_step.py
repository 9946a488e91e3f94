"""A policy from one-step decisions. Held-out rows decide how far it moves from the log's."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from fdiv_torch._math.trees import Obs
from fdiv_torch.learning.base import Metrics
from fdiv_torch.learning.offline.distillation import STEPS, Distillation
from fdiv_torch.learning.offline.estimate import Estimate
from fdiv_torch.learning.offline.rows import chunks
from fdiv_torch.learning.offline.step import SHARPENINGS, Reweighting, choose
from fdiv_torch.learning.offline.table import Table
from fdiv_torch.learning.offline.way import Task, Way

if TYPE_CHECKING:
    from fdiv_torch.learning.offline.decisions import Decisions

_STATES = 30_000  # A network is fitted in so many, if the rows are fewer: those, and some between.
_JITTER = 0.3  # How far the latter lie from a row, as a share of the distance between two others.


class OneStep(Way):
    """Cross-fitted models, the exact step on them, and then a table or a network of that step.

    The models follow from the log alone. So they are not stored, and a resumed run fits them again.
    """

    def __init__(self, student: Distillation | Table, task: Task) -> None:
        super().__init__(task)
        self.student = student

    def update(self, due: int, left: int, generator: torch.Generator | None) -> Metrics:
        eta, _, metrics = self._choice
        if isinstance(self.student, Table):
            return metrics | self._set_table(self.student, eta)
        states, targets = self._targets
        rates = torch.arange(left, left - due, -1) / self.task.updates
        fit = self.student.imitate(lambda at: self._inputs(states[at]), targets, rates, generator)
        return metrics | fit

    @torch.no_grad()
    def estimate(self, actions: Tensor | None = None) -> Estimate:
        rows, place_of = self.rows, self.task.actions.place_of
        if not (self.task.actions.count and rows.one_step):
            return super().estimate()
        if actions is not None:
            return self._models.estimator().of_policy(place_of(actions).cpu())
        (eta, folds, _), spans = self._choice, torch.arange(len(rows)).split(rows.part_size)
        own = place_of(torch.cat([self.student.likeliest(rows.inputs(x)) for x in spans])).cpu()
        some = torch.arange(0, len(rows), 2 * len(spans) - 1)
        exact = Reweighting(*self._solve(some), rows.weight.cpu()[some], self.div)
        values = exact.q.gather(1, torch.stack([exact.policy(eta).argmax(1), own[some].relu()], 1))
        return self._models.estimator().of_policy(own, folds, -exact.mean(values.diff()[:, 0]))

    def baselines(self) -> list[Estimate]:
        estimator, (rows, options) = self._models.estimator(), self._models.held.q.shape
        return [estimator.gain(torch.full((rows,), option)) for option in range(options)]

    @cached_property
    def _models(self) -> "Decisions":
        from fdiv_torch.learning.offline.decisions import Decisions  # Only this needs scikit-learn.

        self.rows.fit_normalizer()
        return Decisions(self.task, self.student.policy)

    @cached_property
    def _choice(self) -> tuple[float, Tensor, Metrics]:
        """η, the option that the estimate scores in each row, and metrics."""
        held, settings = self._models.held, self.settings
        step = Reweighting(held.q, held.prior, held.weight, self.div)
        scale, floor = step.scale(), step.least_eta(settings.bound)
        etas = sorted({settings.eta or max(scale * x, floor) for x in SHARPENINGS}, reverse=True)
        eta, scored = choose(held, torch.from_numpy(self._models.design.fold), etas, step.policy)
        metrics = step.describe(policy := step.policy(eta)) | {"eta": eta}
        metrics["dual"] = self._models.reward.mean + step.mean((policy * held.q).sum(1))
        metrics["held_out_td_error"] = step.mean(held.errors().square()) ** 0.5
        return eta, scored, metrics

    @cached_property
    def _targets(self) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """States for `_inputs`, and what the network is to imitate there."""
        assert isinstance(self.student, Distillation)
        models, rows, held, eta = self._models, self.rows, self._models.held, self._choice[0]
        step = Reweighting(held.q, held.prior, held.weight, self.div)
        states = torch.arange(len(rows))[:, None].expand(-1, 3)
        if not self.task.actions.count:
            policy, moments = step.policy(eta).float(), []
            for span in chunks(*policy.shape):
                drawn = models.draws(states[span, 0])
                moments.append(policy[span, None] @ torch.cat([drawn, drawn.square()], 2))
            mean, square = torch.cat(moments)[:, 0].chunk(2, 1)
            variance = (square - mean.square()).mean(0)[len(self.task.actions.allowed) :]
            self.student.set_noise(variance.clamp(min=0).sqrt())
            return states, (mean, torch.ones_like(mean, dtype=torch.bool))
        more = min(_STATES, self.task.updates * self.settings.minibatch // STEPS) - len(rows)
        if more > 0 and models.cases.numbers.size:
            between = torch.randint(
                len(rows), (more, 3), generator=torch.Generator().manual_seed(0)
            )
            found = (self._solve(x[:, 0], self._inputs(x)) for x in between.split(rows.part_size))
            q, prior = map(torch.cat, zip((held.q, held.prior), *found, strict=True))
            step, states = step._replace(q=q, prior=prior), torch.cat([states, between])
        return states, self.student.targets(step, eta)

    def _solve(self, rows: Tensor, inputs: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The values and the prior in these rows, or with their labels at other `inputs`."""
        models, cases = self._models, self._models.cases[rows.numpy()]
        if inputs is not None:
            cases = replace(cases, numbers=models.design.numbers(inputs).numpy())
        return models(cases)

    def _inputs(self, states: Tensor) -> Obs:
        """Those of the rows states[:, 0], moved along the line from states[:, 2] to [:, 1]."""
        inputs, moves = self.rows.inputs(states[:, 0]), states[:, 1] != states[:, 2]
        return (
            self._models.design.moved(inputs, states[:, 1], states[:, 2], _JITTER)
            if moves.any()
            else inputs
        )

    def _set_table(self, table: Table, eta: float) -> Metrics:
        """With a given η the counts stand as they are, and the step is the closed form (5)."""
        tries, state = table.counts.tries, table.batch.obs
        q, prior, visits = (table.counts.rewards / tries).nan_to_num(0), tries.clone(), tries.sum(1)
        if not self.settings.eta:
            seen, place = state.unique(return_inverse=True)
            examples = place.argsort()[place.bincount().cumsum(0) - 1]  # A row in each state.
            cells = seen[:, None], self.task.actions.listed.T
            q[cells], prior[cells] = (x.to(q) for x in self._solve(examples.cpu()))
        q[visits == 0], prior[visits == 0] = visits @ q / visits.sum(), tries.sum(0)
        step = Reweighting(q, prior / prior.sum(1, keepdim=True), visits, self.div)
        floor = table.temperature.floored(step.least_eta(self.settings.bound))
        return table.set(step, table.temperature.given or max(eta, floor))
