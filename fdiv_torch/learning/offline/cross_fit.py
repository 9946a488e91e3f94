"""Cross-fitting: each model is fitted once for each fold, without it, then all are mixed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.learning.offline import models
from fdiv_torch.learning.offline.models import Cases, Model
from fdiv_torch.learning.offline.rows import FOLDS, Rows, chunks
from fdiv_torch.learning.offline.units import LEAST_UNITS
from fdiv_torch.models import NetworkPolicy, TablePolicy

_MANY = 20  # Labels, options or columns, from which other models suit.
_RARE = 100  # If more flags than this are each set in under one row of this many, they are labels.
_LARGE = 30_000  # Rows, from which three folds leave each model enough, in half the time.
_MOST_LABELS = 10_000  # In one column.
_LEAST_SHARE = 0.05  # Of a model in the mixture. Less would only pass for overlap.
_KERNEL_ROWS = 500  # For each option. With more, trees do as well, and are faster.


class Design:
    """The log's `cases` as the models take them, and the models that suit those.

    The models see what the policy does. Columns whose values recur, such as a store or a date, are
    their labels too.
    """

    def __init__(
        self, rows: Rows, policy: NetworkPolicy | TablePolicy, settings: Settings, steps: int
    ) -> None:
        self.fold = rows.folds(FOLDS if len(rows) < _LARGE else 3).cpu().numpy()
        every, self._network = torch.arange(len(rows)), None
        numbers, labels = torch.zeros(len(rows), 0), []
        if isinstance(policy, TablePolicy):
            labels = [rows.encoded(rows.log.obs).flatten().unique(return_inverse=True)[1].cpu()]
        elif policy.encoder is not None:
            self._network = partial(models.Network, rows, policy, settings, steps)
        else:
            self._dense = _dense_columns(rows.inputs(every[:: -(-len(rows) // rows.part_size)]))
            numbers = torch.cat([self.numbers(rows.inputs(x)) for x in every.split(rows.part_size)])
            labels = [column.unique(return_inverse=True)[1] for column in rows.columns()]
            most = min(0.75 * len(rows), _MOST_LABELS)
            labels = sorted((x for x in labels if _MANY <= x.max() < most), key=Tensor.max)[-_MANY:]
        zeros, weight = np.zeros(len(rows), int), rows.weight.cpu().numpy()
        ids = np.array([x.numpy() for x in labels], int).reshape(-1, len(rows)).T
        levels = ids.max(initial=0) + 1
        self.cases = Cases(every.numpy(), numbers.numpy(), ids, zeros, zeros, weight, 1, levels)

    def numbers(self, inputs: Tensor) -> Tensor:
        """`Cases.numbers`, from the policy's normalised inputs."""
        return inputs[:, self._dense].float().cpu()

    def moved(self, inputs: Tensor, end: Tensor, start: Tensor, share: float) -> Tensor:
        """The policy's inputs, with a `share` of the difference of two rows' numbers added."""
        numbers = torch.from_numpy(self.cases.numbers)
        move = (numbers[end] - numbers[start]).to(inputs)
        return inputs.index_add_(1, self._dense, move, alpha=share)

    def regressors(self, cases: Cases) -> list[Model]:
        """For the outcome of these cases."""
        found: list[Model] = [models.option_means]
        found += [models.label_means] * bool(cases.labels.size)
        if self._network:
            return [*found, self._network(classifies=False)]
        if cases.numbers.size and len(cases) >= LEAST_UNITS:
            found += [models.ridge, models.boosted_trees]
            found += [partial(models.ridge, sparse=True)] * (cases.numbers.shape[1] > _MANY)
            found += [models.kernel_ridge] * (len(cases) <= _KERNEL_ROWS * min(cases.count, _MANY))
        return found

    def classifiers(self, cases: Cases) -> list[Model]:
        """For the options that they took."""
        found: list[Model] = [models.option_shares]
        found += [models.label_shares] * bool(cases.labels.size)
        if self._network:
            return [*found, self._network(classifies=True)]
        if cases.numbers.size and len(cases) >= LEAST_UNITS:
            found += [models.logistic, models.rules]
            found += [models.boosted_classifier] * (cases.count <= _MANY)
        return found


class CrossFit:
    """Some models, each fitted without each fold in turn."""

    def __init__(self, kinds: list[Model], cases: Cases, fold: np.ndarray) -> None:
        self._fits = []
        for number in range(fold.max() + 1):
            held = cases[fold == number]
            train = cases[fold != number] or held
            self._fits.append([model(train, held) for model in kinds])

    def __call__(self, cases: Cases, fold: np.ndarray) -> np.ndarray:
        """(n, count, models): each case by the models that lack the fold given for it."""
        found = np.empty((len(cases), cases.count, len(self._fits[0])), np.float32)
        for number in np.unique(fold):
            some = cases[fold == number]
            for place, predict in enumerate(self._fits[number]):
                found[fold == number, :, place] = predict(some)
        return found


class Classifier:
    """The mixture of models under which the held-out options are likeliest.

    Attributes:
        held_out: (N, count) probabilities.
        varies: whether they hang on the state. In a random trial they are the options' shares.
    """

    def __init__(self, design: Design, cases: Cases) -> None:
        self._models = CrossFit(design.classifiers(cases), cases, design.fold)
        each = self._models(cases, design.fold)
        likelihood = each[cases.rows, cases.option].astype(float) + 1e-12
        shares = np.full(each.shape[2], 1 / each.shape[2])
        for _ in range(100):  # Expectation maximisation.
            shares *= cases.weight / (likelihood @ shares) @ likelihood / len(cases)
        shares *= shares > _LEAST_SHARE
        better = np.log(likelihood @ shares / shares.sum() + 1e-12) - np.log(likelihood[:, 0])
        self.varies = bool(cases.weight @ better > len(shares))  # Akaike's criterion.
        shares = shares if self.varies else np.eye(len(shares))[0]
        self._shares = (shares / shares.sum()).astype(np.float32)
        self.held_out = each @ self._shares

    def __call__(self, cases: Cases, fold: np.ndarray) -> np.ndarray:
        return self._models(cases, fold) @ self._shares


class Regression:
    """The models of an outcome, stacked by non-negative least squares on held-out rows.

    Args:
        options: for options that are numbers, K cases for each of some cases, its own first.

    Attributes:
        held_out: (N, K) predictions, less the outcomes' `mean`.
    """

    def __init__(
        self, design: Design, cases: Cases, options: Callable[[Cases], Cases] = lambda cases: cases
    ) -> None:
        self.mean = float(np.average(cases.outcome, weights=cases.weight))
        std = float(np.average((cases.outcome - self.mean) ** 2, weights=cases.weight)) ** 0.5
        varies = std > 1e-7 * abs(self.mean)
        cases = replace(cases, outcome=(cases.outcome - self.mean) * (varies and 1 / std))
        self._models = CrossFit(design.regressors(cases), cases, fold := design.fold)
        self._options, spans = options, chunks(len(cases), len(options(cases[:1])) * cases.count)
        each = np.concatenate([self._each(cases[span], fold[span]) for span in spans])
        root = np.sqrt(cases.weight)
        x, y = each[cases.rows, cases.option] * root[:, None], cases.outcome * root
        # A row must have no say in the weights that it is scored by.
        others = [(fold != number) | (fold.max() == 0) for number in range(fold.max() + 1)]
        weights = np.stack([nnls(x[rows], y[rows])[0] for rows in others])
        self._weights = (std * weights.clip(max=2)).astype(np.float32)
        self.held_out = np.einsum("nkm,nm->nk", each, self._weights[fold])

    def __call__(self, cases: Cases, fold: np.ndarray) -> np.ndarray:
        return np.einsum("nkm,nm->nk", self._each(cases, fold), self._weights[fold])

    def _each(self, cases: Cases, fold: np.ndarray) -> np.ndarray:
        options = self._options(cases)
        found = self._models(options, fold.repeat(len(options) // len(cases)))
        return found.reshape(len(cases), -1, found.shape[2])


def _dense_columns(inputs: Tensor) -> Tensor:
    """All, but for the one-hot columns of very many labels."""
    ends = [(inputs == end).float().mean(0) for end in inputs.aminmax(dim=0)]
    rare = (ends[0] + ends[1] > 1 - 1e-6) & (torch.maximum(*ends) > 1 - 1 / _RARE)
    return (~rare | (rare.sum() <= _RARE)).nonzero()[:, 0]
