"""What the models of a one-step log say: the prior over each row's options, and their values."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.learning.offline.cross_fit import Classifier, Design, Regression
from fdiv_torch.learning.offline.estimate import DoublyRobust
from fdiv_torch.learning.offline.models import Cases
from fdiv_torch.learning.offline.step import HeldOut, supported
from fdiv_torch.learning.offline.way import Task
from fdiv_torch.models import NetworkPolicy, TablePolicy

_DRAWS = 16  # Options of a row, if actions are real.


class Decisions:
    """The models of the logged policy and of the reward, cross-fitted.

    Discrete actions are the options of every row. If they are real, or too many to list, a row's
    options are its own action, and draws: its expected action plus the residual of another row.

    Attributes:
        held: the rows' values and prior, with the rewards less their mean.
    """

    def __init__(self, task: Task, policy: NetworkPolicy | TablePolicy) -> None:
        rows, actions, propensity = task.rows, task.actions, task.propensity
        self._rows, self._actions, self._has_propensity = rows, actions, propensity is not None
        self.design = design = Design(rows, policy, task.settings, task.updates)
        cases = replace(design.cases, outcome=rows.reward.cpu().numpy())
        if actions.count:
            taken = actions.place_of(rows.action).cpu()
            self.cases = replace(cases, option=taken.numpy(), count=actions.count)
            self._behaviour = Classifier(design, self.cases)
            probs = torch.from_numpy(self._behaviour.held_out)
            prior = supported(probs, len(rows))
            self.reward = Regression(design, self._with_prior(self.cases, prior))
        else:
            taken, propensity = torch.zeros(len(rows), dtype=torch.long), None
            probs = prior = torch.full((len(rows), _DRAWS), 1 / _DRAWS, dtype=torch.float32)
            self._logged = actions.features(rows.action).cpu()
            self._expected = torch.cat([self._expectation(x) for x in self._logged.T], 1)
            self._noise = (self._logged - self._expected).std(0, correction=0).clamp(min=1e-6)
            logged = self._with_actions(cases, self._logged[:, None])
            self.reward = Regression(design, logged, self._options)
        if propensity is None:
            propensity = probs.gather(1, taken[:, None])[:, 0].clamp(min=1 / len(rows))
        q, outcome = torch.from_numpy(self.reward.held_out), rows.reward - self.reward.mean
        columns = propensity.double(), outcome, rows.weight, rows.unit
        self.held = HeldOut(q, prior, taken, *(column.cpu() for column in columns))

    def __call__(self, cases: Cases) -> tuple[Tensor, Tensor]:
        """The (n, K) values and prior of listed options in any states, by all folds together."""
        values, priors = [], []
        for fold in (np.full(len(cases), number) for number in np.unique(self.design.fold)):
            priors.append(prior := torch.from_numpy(self._behaviour(cases, fold)))
            values.append(self.reward(self._with_prior(cases, prior), fold))
        prior = supported(torch.stack(priors).mean(0), len(self._rows))
        return torch.from_numpy(np.mean(values, 0)), prior

    def estimator(self) -> DoublyRobust:
        """It sees the rewards as they were, and not as they were learned from."""
        outcome = self._rows.log.reward.double().cpu() - self.reward.mean
        held = self.held._replace(outcome=outcome)
        return DoublyRobust(held, self.reward.mean, self._rows, self._has_propensity)

    def draws(self, rows: Tensor) -> Tensor:
        """(n, K, width) the `LoggedActions.features` of drawn options, the same at each call."""
        offsets = np.random.default_rng(0).integers(len(self._rows), size=_DRAWS)
        others = (rows[:, None] * 7919 + torch.from_numpy(offsets)) % len(self._rows)
        drawn = self._expected[rows, None] + self._logged[others] - self._expected[others]
        drawn = self._actions.nearest(drawn.to(self._rows.device)).cpu()
        drawn[:, 0] = self._logged[rows]
        return drawn

    def _with_prior(self, cases: Cases, prior: Tensor) -> Cases:
        """What drives the actions may drive the reward, and one model may see it more sharply."""
        if not (self._behaviour.varies and cases.numbers.size and cases.count <= _DRAWS):
            return cases
        return replace(cases, numbers=np.c_[cases.numbers, prior.numpy()])

    def _expectation(self, feature: Tensor) -> Tensor:
        cases = replace(self.design.cases, outcome=feature.double().numpy())
        found = Regression(self.design, cases)
        return torch.from_numpy(found.mean + found.held_out).float()

    def _options(self, cases: Cases) -> Cases:
        drawn = self.draws(torch.from_numpy(cases.rows))
        return self._with_actions(self.design.cases[cases.rows], drawn)

    def _with_actions(self, cases: Cases, features: Tensor) -> Cases:
        """A case for each action: as it is, and as a residual, which may be far smaller."""
        residual = (features - self._expected[cases.rows, None]) / self._noise
        columns = torch.cat([features, residual, residual.square() / 2], 2).flatten(0, 1)
        cases = cases[np.arange(len(cases)).repeat(features.shape[1])]
        return replace(cases, numbers=np.c_[cases.numbers, columns.numpy()])
