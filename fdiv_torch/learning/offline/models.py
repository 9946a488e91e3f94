"""Models of a log of one-step decisions: of an outcome, or of the action that was taken.

Each is a function. It learns from `train`, may stop early by `held`, and returns a predictor of
(n, count) numbers: the outcome of each option, or its probability.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Lasso, LogisticRegression, RidgeCV
from sklearn.tree import DecisionTreeClassifier
from torch import Tensor, nn

from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.errors import RunError
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.ensembles import Ensemble

_PENALTIES = np.logspace(-3, 6, 13)  # In rows. Leaving one row out at a time picks among them.
_BOOSTING: dict[str, Any] = {"learning_rate": 0.2, "max_leaf_nodes": 16, "max_iter": 300}
_BOOSTING |= {"early_stopping": True, "n_iter_no_change": 6, "random_state": 0}
_PATIENCE = 100  # Steps of a network without progress, with a check after each fifth of them.


@dataclass(frozen=True)
class Cases:
    """Some rows, as the models take them.

    Attributes:
        rows: (n,) their places in the log.
        numbers: (n, d) standardised.
        labels: (n, columns) ids from 0 up to `levels`, of the columns whose values recur.
        option, outcome, weight: (n,) which of `count` options each took, and what came of it.
    """

    rows: np.ndarray
    numbers: np.ndarray
    labels: np.ndarray
    option: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray
    count: int
    levels: int

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: np.ndarray | slice) -> "Cases":
        columns: Any = {k: v[index] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns)

    @property
    def uneven_weight(self) -> np.ndarray | None:
        """None if all are alike, which scikit-learn is much faster with."""
        return self.weight if np.ptp(self.weight) else None


Predictor = Callable[[Cases], np.ndarray]
Model = Callable[[Cases, Cases], Predictor]


def option_means(train: Cases, held: Cases) -> Predictor:
    """The mean outcome of each option."""
    means = _shrunk_means(train.option, train.count, train.outcome[:, None], train.weight)
    return lambda x: np.tile(means.T, (len(x), 1))


def label_means(train: Cases, held: Cases) -> Predictor:
    """An effect of each option, of each label, and then of each label with each option."""
    left, effects = train.outcome[:, None].copy(), []
    columns = range(train.labels.shape[1])
    # The main effects come twice, as options and labels may go together.
    terms = [(None, True), *((at, False) for at in columns)] * 2 + [(at, True) for at in columns]

    def groups(x: Cases, option: np.ndarray, at: int | None, by_option: bool) -> np.ndarray:
        return (0 if at is None else x.labels[:, [at]] * x.count) + option * by_option

    for term in terms:
        group = groups(train, train.option[:, None], *term)[:, 0]
        size = train.count * (1 if term[0] is None else train.levels)
        effects.append(_shrunk_means(group, size, left, train.weight)[:, 0])
        left[:, 0] -= effects[-1][group]

    def predict(x: Cases) -> Any:
        every = np.arange(x.count)[None]
        return sum(e[groups(x, every, *term)] for e, term in zip(effects, terms, strict=True))

    return predict


def ridge(train: Cases, held: Cases, sparse: bool = False) -> Predictor:
    """Slopes that all options share, and then each option's own. If `sparse`, by the lasso."""

    def fit(x: Cases, left: np.ndarray) -> np.ndarray:
        if len(x) < 2:
            return np.zeros(x.numbers.shape[1] + 1)
        model = RidgeCV(_PENALTIES, fit_intercept=False)
        if sparse:  # At about the largest correlation that a useless column has by chance.
            chance = left.std() * np.sqrt(np.log(x.numbers.shape[1]) / len(x))
            model = Lasso(max(chance, 1e-6), fit_intercept=False, tol=1e-2)
        return model.fit(design(x), left, x.uneven_weight).coef_

    def design(x: Cases) -> np.ndarray:
        return np.c_[x.numbers, np.ones(len(x))]

    means = _shrunk_means(train.option, train.count, train.outcome[:, None], train.weight)[:, 0]
    left = train.outcome - means[train.option]
    shared = fit(train, left)
    left -= design(train) @ shared
    own = (np.flatnonzero(train.option == option) for option in range(train.count))
    slopes = np.stack([shared + fit(train[rows], left[rows]) for rows in own], 1)
    return lambda x: means + design(x) @ slopes


def kernel_ridge(train: Cases, held: Cases) -> Predictor:
    """`ridge` on a Gaussian kernel, for smooth effects that take more rows than trees have."""
    kernel = Nystroem(gamma=1 / train.numbers.shape[1], n_components=min(len(train), 300))
    features = kernel.set_params(random_state=0).fit(train.numbers).transform
    predict = ridge(replace(train, numbers=features(train.numbers)), held)
    return lambda x: predict(replace(x, numbers=features(x.numbers)))


def boosted_trees(train: Cases, held: Cases) -> Predictor:
    """One set of trees for all options, which are ranked by their means and become a column."""
    rank = option_means(train, held)(train[:1])[0].argsort().argsort().astype(np.float32)
    trees = HistGradientBoostingRegressor(**_BOOSTING)
    inputs, checked = (np.c_[rank[x.option], x.numbers] for x in (train, held))
    stopping = {"X_val": checked, "y_val": held.outcome, "sample_weight_val": held.uneven_weight}
    trees.fit(inputs, train.outcome, train.uneven_weight, **stopping)
    return lambda x: np.stack(
        [trees.predict(np.c_[np.full(len(x), r), x.numbers]) for r in rank], 1
    )


def option_shares(train: Cases, held: Cases) -> Predictor:
    """How often each option was taken."""
    counts = np.bincount(train.option, train.weight, train.count) + _PENALTIES[0]
    return lambda x: np.tile(counts / counts.sum(), (len(x), 1))


def label_shares(train: Cases, held: Cases) -> Predictor:
    """`option_shares`, with an effect of each label."""
    usual, effects = option_shares(train, held), []
    left = (train.option[:, None] == np.arange(train.count)) - usual(train)
    for column in train.labels.T:
        effects.append(_shrunk_means(column, train.levels, left, train.weight))
        left -= effects[-1][column]

    def predict(x: Cases) -> np.ndarray:
        found = usual(x) + sum(e[column] for e, column in zip(effects, x.labels.T, strict=True))
        return found.clip(0) / found.clip(0).sum(1, keepdims=True)

    return predict


def logistic(train: Cases, held: Cases) -> Predictor:
    """Multinomial logistic regression."""
    return _classifier(LogisticRegression(C=10, tol=1e-3), train)


def rules(train: Cases, held: Cases) -> Predictor:
    """One tree. Unlike the boosted ones it finds a rule's thresholds exactly, with no bins."""
    tree = DecisionTreeClassifier(criterion="log_loss", min_samples_leaf=10, random_state=0)
    tree.set_params(max_leaf_nodes=64, min_impurity_decrease=(8 + 2 * train.count) / len(train))
    leaf = tree.fit(train.numbers, train.option, train.weight).apply(train.numbers)
    counts = option_shares(train, held)(train[:1]).repeat(leaf.max() + 1, 0)
    np.add.at(counts, (leaf, train.option), train.weight)
    return lambda x: (counts / counts.sum(1, keepdims=True))[tree.apply(x.numbers)]


def boosted_classifier(train: Cases, held: Cases) -> Predictor:
    """A set of trees for each option."""
    held = held[np.isin(held.option, train.option)] or train
    stopping = {"X_val": held.numbers, "y_val": held.option}
    faster = {"learning_rate": 0.3, "n_iter_no_change": 3, "l2_regularization": 1}
    trees = HistGradientBoostingClassifier(**_BOOSTING | faster)
    return _classifier(trees, train, sample_weight_val=held.uneven_weight, **stopping)


@dataclass(frozen=True)
class Network:
    """For pictures and own encoders: one like the policy's, by at most `steps` steps of Adam."""

    log: Rows
    policy: NetworkPolicy
    settings: Settings
    steps: int
    classifies: bool

    @torch.enable_grad()
    def __call__(self, train: Cases, held: Cases) -> Predictor:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            net = Ensemble.like(self.policy, 1, train.numbers.shape[1], 1 + train.count)
        optimizer = torch.optim.Adam(net.parameters(), self.settings.critic_lr, fused=True)
        rng, best, lowest, since = np.random.default_rng(0), net, np.inf, 0
        for step in range(self.steps):
            optimizer.zero_grad()
            batch = train[rng.integers(len(train), size=-(-self.settings.minibatch // 2))]
            self._loss(self._outputs(net, batch), batch).backward()
            optimizer.step()
            if (self.steps - 1 - step) % (_PATIENCE // 5) == 0:
                if (loss := float(self._loss(self._predict(net, held), held))) < lowest:
                    best, lowest, since = copy.deepcopy(net), loss, step
                if not np.isfinite(loss):
                    raise RunError("the networks overflowed: lower critic_lr")
                if step > 1.5 * since + _PATIENCE:
                    break
        finish = nn.Softmax(1) if self.classifies else nn.Identity()
        return lambda x: finish(self._predict(best, x)).cpu().numpy()

    def _outputs(self, net: Ensemble, x: Cases) -> Tensor:
        """The first output is shared by all options, so that a rare one learns from the others."""
        numbers = torch.from_numpy(x.numbers).to(self.log.device, torch.float32)
        outputs = net(self.log.inputs(torch.from_numpy(x.rows)), numbers)[0]
        return outputs[:, :1] + outputs[:, 1:]

    @torch.no_grad()
    def _predict(self, net: Ensemble, x: Cases) -> Tensor:
        spans = torch.arange(len(x)).split(self.log.part_size)
        return torch.cat([self._outputs(net, x[span.numpy()]) for span in spans])

    def _loss(self, outputs: Tensor, x: Cases) -> Tensor:
        columns = x.option, x.outcome, x.weight
        option, outcome, weight = (torch.from_numpy(c).to(outputs.device) for c in columns)
        if self.classifies:
            return (weight * nn.functional.cross_entropy(outputs, option, reduction="none")).mean()
        return (weight * (outputs.gather(1, option[:, None])[:, 0] - outcome).square()).mean()


def _classifier(model: Any, train: Cases, **stopping: Any) -> Predictor:
    """Fit one of scikit-learn's. It knows only the options that `train` has."""
    if not np.ptp(train.option):
        return option_shares(train, train)
    with warnings.catch_warnings(action="ignore"):  # Converged or not, held-out rows judge it.
        model.fit(train.numbers, train.option, train.uneven_weight, **stopping)

    def predict(x: Cases) -> np.ndarray:
        probs = np.zeros((len(x), x.count))
        probs[:, model.classes_] = model.predict_proba(x.numbers)
        return probs

    return predict


def _shrunk_means(group: np.ndarray, size: int, values: np.ndarray, weight: np.ndarray) -> Any:
    """(size, k) means of the (n, k) `values` in each group: ridge regression in closed form."""
    members = csr_array((weight, (group, np.arange(len(group)))), (size, len(group)))
    sums, mass = members @ values, members.sum(1)
    others, their_mass = sums[group] - weight[:, None] * values, (mass[group] - weight).clip(0)
    agreement, square = (weight * (others * x).sum(1) for x in (values, others))

    def left_out_error(penalty: float) -> float:
        share = 1 / (their_mass + penalty)
        return (share * square - 2 * agreement) @ share

    return sums / (mass + min(_PENALTIES, key=left_out_error))[:, None]
