"""What each option would bring in each state, as far as held-out rows bear it out."""

from collections.abc import Callable
from functools import cached_property

import torch
from scipy.optimize import nnls
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.offline.behaviour import Behaviour
from fdiv_torch.learning.offline.cross_fit import CrossFit
from fdiv_torch.learning.offline.ridge import Ridge
from fdiv_torch.learning.offline.rows import FOLDS, Rows
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.ensembles import Ensemble


class OutcomeModel(nn.Module):
    """A cross-fitted regression of an outcome, such as the reward, on the state and the action.

    It stacks the actions' means, a ridge regression and a network. Each has one weight for its
    baseline and one for its advantages, so that a model that knows the states well cannot pass
    its noise off as an effect of the action. With no effect, the advantages' weights are near 0.

    Args:
        outcome: gives the (N,) outcomes. It is not called before the first step.
    """

    def __init__(
        self,
        behaviour: Behaviour,
        outcome: Callable[[], Tensor],
        policy: NetworkPolicy,
        settings: Settings,
        most: int,
    ) -> None:
        super().__init__()
        # In a tuple, as it is no part of this module's state.
        self._given: tuple[Behaviour, Rows] = behaviour, behaviour.rows
        self._outcome = outcome
        # The first output is shared by all options, so that a rare one learns from the others.
        net = Ensemble.like(policy, FOLDS, behaviour.inputs, behaviour.outputs + 1)
        self.network = CrossFit(net, behaviour.rows, settings, most)

    @cached_property
    def outcome(self) -> Tensor:
        """(N,)."""
        return self._outcome()

    @cached_property
    def _standard(self) -> tuple[Tensor, float, float]:
        """The outcomes in deviations from their mean, that mean, and their deviation."""
        rows = self._given[1]
        centred = self.outcome - (mean := float(rows.mean(self.outcome)))
        std = float(rows.mean(centred.square()).sqrt())
        std = std if std > 1e-7 * abs(mean) else 0
        return (centred / std if std else 0 * centred).float(), mean, std

    @property
    def left(self) -> int:
        """The most steps that it may yet take."""
        return self.network.left

    def fit(self, steps: int, generator: torch.Generator | None) -> None:
        """Take up to that many steps."""
        (behaviour, log), (target, _, std) = self._given, self._standard

        def loss(net: Ensemble, rows: Tensor) -> Tensor:
            action = behaviour.logged(rows)
            if behaviour.inputs:
                found = net.apart(log.inputs(rows), action).sum(1)
            else:
                outputs = net.apart(log.inputs(rows))
                found = outputs[:, 0] + outputs.gather(1, action[:, None] + 1)[:, 0]
            return (found - target[rows]).square()

        if std:
            self.network.fit(loss, steps, generator)
        else:
            self.network.finished.fill_(True)

    @cached_property
    def held_out(self) -> Tensor:
        """(N, count) out of fold, less the outcomes' `mean`."""
        return self.network.out_of_fold(
            lambda net, rows: self._blend(self._held_out_models(rows)), self._repeats
        )

    @property
    def mean(self) -> float:
        """Of the outcomes."""
        return self._standard[1]

    @torch.no_grad()
    def predict(self, inputs: Obs, prior: Tensor) -> Tensor:
        """As `held_out`, for listed options in any states, by all folds together."""
        outputs = self.network.best(inputs)
        models = outputs[..., :1] + outputs[..., 1:], *self._ridge(inputs, len(prior))
        return self._blend(_apart([model.mean(0) for model in models], prior))

    @property
    def _repeats(self) -> int:
        return self._given[0].count if self._given[0].inputs else 1

    @cached_property
    def _ridge(self) -> Ridge:
        behaviour, rows = self._given
        options = 1 if behaviour.inputs else behaviour.count
        return Ridge(rows, behaviour.taken, options, self._standard[0])

    def _held_out_models(self, rows: Tensor) -> Tensor:
        behaviour, log = self._given
        inputs, (prior, numbers) = log.inputs(rows), behaviour.options(rows)
        outputs = self.network.best.apart(inputs, numbers)
        net = (outputs[:, :1] + outputs[:, 1:]).view_as(prior)
        own = log.fold[rows], torch.arange(len(rows), device=rows.device)
        linear = (model[own].expand_as(net) for model in self._ridge(inputs, len(rows)))
        return _apart([net, *linear], prior)

    @cached_property
    def _weights(self) -> Tensor:
        """Of the baselines and advantages, by non-negative least squares out of fold."""
        behaviour, log = self._given

        def taken(net: Ensemble, rows: Tensor) -> Tensor:
            place = torch.arange(len(rows), device=rows.device)
            return self._held_out_models(rows)[place, behaviour.taken[rows]]

        root = log.weight.sqrt()
        x, y = self.network.out_of_fold(taken, self._repeats), self._standard[0]
        weights = nnls((x * root[:, None]).cpu().numpy(), (y * root).cpu().numpy())[0]
        return torch.from_numpy(weights).to(x).clamp(max=2)

    def _blend(self, models: Tensor) -> Tensor:
        return models @ self._weights * self._standard[2]


def _apart(models: list[Tensor], prior: Tensor) -> Tensor:
    """(n, count, 2·models): each model's advantages, and its baseline."""
    values = torch.stack(models, 2)
    baselines = (prior[..., None] * values).sum(1, keepdim=True)
    return torch.cat([values - baselines, baselines.expand_as(values)], 2)
