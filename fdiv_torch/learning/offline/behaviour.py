"""The behaviour policy: what the log would do in each state, as a prior over some options."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.offline.actions import LoggedActions, distinct_rows
from fdiv_torch.learning.offline.cross_fit import CrossFit
from fdiv_torch.learning.offline.rows import FOLDS, Rows
from fdiv_torch.learning.offline.step import supported
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.ensembles import Ensemble

_MOST_COMBINATIONS, _MOST_CELLS = 256, 2 * 10**8  # Past these, options are sampled, not listed.
_CANDIDATES = 16


class Behaviour(nn.Module, ABC):
    """Behaviour cloning, cross-fitted. In each state it offers `count` options to choose among.

    Attributes:
        taken: (N,) the option that each row took.
        inputs, outputs: how many of each a network of the options' values has for them.
    """

    count: int
    inputs: int
    outputs: int
    taken: Tensor
    clone: CrossFit

    def __init__(self, rows: Rows, actions: LoggedActions) -> None:
        super().__init__()
        self.rows, self.actions = rows, actions

    @property
    def left(self) -> int:
        """The most steps that it may yet take."""
        return self.clone.left

    def fit(self, steps: int, generator: torch.Generator | None) -> None:
        """Take up to that many steps."""
        self.clone.fit(self._loss, steps, generator)

    @abstractmethod
    def _loss(self, net: Ensemble, rows: Tensor) -> Tensor: ...

    @abstractmethod
    def logged(self, rows: Tensor) -> Tensor:
        """The action of these rows, as `Sample.action`."""

    @abstractmethod
    def options(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """The (n, count) prior in these rows' states.

        With it come the (n, count, inputs) numbers that a network takes for the options, if any.
        """

    @abstractmethod
    def average(self, policy: Tensor, numbers: Tensor | None) -> Tensor:
        """The mean of `LoggedActions.features` under an (n, count) policy over the options."""


class Listed(Behaviour):
    """Discrete actions. The options are the actions, or their combinations, that the log has."""

    def __init__(
        self,
        rows: Rows,
        actions: LoggedActions,
        policy: NetworkPolicy,
        settings: Settings,
        most: int,
    ) -> None:
        super().__init__(rows, actions)
        self.listed, self.taken = actions.combinations()
        self.count = self.outputs = len(self.listed)
        self.inputs, self._features = 0, actions.features(self.listed)
        self._usual = (self.taken.bincount(rows.weight) / len(rows)).clamp(min=1e-30).log().float()
        self.clone = CrossFit(Ensemble.like(policy, FOLDS, 0, self.count), rows, settings, most)

    def _loss(self, net: Ensemble, rows: Tensor) -> Tensor:
        logits = net.apart(self.rows.inputs(rows)) + self._usual
        return nn.functional.cross_entropy(logits, self.taken[rows], reduction="none")

    @cached_property
    def probs(self) -> Tensor:
        """(N, count) out of fold."""
        logits = self.clone.out_of_fold(lambda net, rows: net.apart(self.rows.inputs(rows)))
        return (logits + self._usual).softmax(1)

    @cached_property
    def next_prior(self) -> Tensor:
        """(N, count) in the state that follows each row."""
        return torch.cat([self.prior(self.rows.inputs(x, True)) for x in self.rows.spans(FOLDS)])

    def place_of(self, action: Tensor) -> Tensor:
        """(N,) each action's place among the options, or -1."""
        columns = torch.cat([self.listed, action.reshape(len(action), -1).to(self.listed)])
        ids, inverse = distinct_rows(columns)
        place = inverse.new_full((len(ids),), -1)
        place[inverse[: self.count]] = torch.arange(self.count, device=place.device)
        return place[inverse[self.count :]]

    def prior(self, inputs: Obs) -> Tensor:
        """For any observations, by all folds together."""
        probs = (self.clone.best(inputs) + self._usual).softmax(2).mean(0)
        return supported(probs, len(self.rows))

    def logged(self, rows: Tensor) -> Tensor:
        return self.taken[rows]

    def options(self, rows: Tensor) -> tuple[Tensor, None]:
        return supported(self.probs[rows], len(self.rows)), None

    def average(self, policy: Tensor, numbers: Tensor | None) -> Tensor:
        return policy.float() @ self._features


class Sampled(Behaviour):
    """Real actions, or too many discrete ones. The options are draws from the behaviour policy.

    A draw is the clone's mean in that state, plus its error in some other row. The first option
    of a row is the action that it took, so each option had the same chance of being that.
    """

    def __init__(
        self,
        rows: Rows,
        actions: LoggedActions,
        policy: NetworkPolicy,
        settings: Settings,
        most: int,
    ) -> None:
        super().__init__(rows, actions)
        self.count, self.inputs, self.outputs = _CANDIDATES, 2 * actions.width, 1
        self.taken = torch.zeros_like(rows.fold)
        self.clone = CrossFit(Ensemble.like(policy, FOLDS, 0, actions.width), rows, settings, most)

    def _features(self, rows: Tensor) -> Tensor:
        return self.actions.features(self.rows.action[rows])

    def _loss(self, net: Ensemble, rows: Tensor) -> Tensor:
        return (net.apart(self.rows.inputs(rows)) - self._features(rows)).square().mean(1)

    @cached_property
    def _means(self) -> Tensor:
        return self.clone.out_of_fold(lambda net, rows: net.apart(self.rows.inputs(rows)))

    @cached_property
    def noise(self) -> Tensor:
        """(width,) the root mean square of the clone's errors."""
        errors = [self._features(rows) - self._means[rows] for rows in self.rows.spans()]
        return torch.cat(errors).square().mean(0).sqrt()

    def _numbers(self, features: Tensor, mean: Tensor) -> Tensor:
        """An action as it is, and as a departure from the usual, which may be far smaller."""
        return torch.cat([features, (features - mean) / self.noise.clamp(min=1e-6)], -1)

    def logged(self, rows: Tensor) -> Tensor:
        return self._numbers(self._features(rows), self._means[rows])

    def options(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        mean = self._means[rows, None]
        # The same rows get the same draws at every call, with nothing stored.
        others = (rows[:, None] * 7919 + self._offsets) % len(self.rows)
        errors = self._features(others.flatten()) - self._means[others.flatten()]
        drawn = self.actions.nearest(mean + errors.unflatten(0, others.shape))
        drawn[:, 0] = self._features(rows)
        return drawn.new_full(others.shape, 1 / self.count), self._numbers(drawn, mean)

    @cached_property
    def _offsets(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        return torch.randint(len(self.rows), (self.count,), generator=generator).to(self.taken)

    def average(self, policy: Tensor, numbers: Tensor | None) -> Tensor:
        assert numbers is not None
        return (policy[..., None] * numbers[..., : self.actions.width]).sum(1)


def can_list(actions: LoggedActions, rows: int) -> bool:
    """Whether the actions are discrete, and few enough."""
    if actions.reals:
        return False
    count = len(actions.combinations()[0])
    return count * rows <= _MOST_CELLS and (
        len(actions.choices) == 1 or count <= _MOST_COMBINATIONS
    )
