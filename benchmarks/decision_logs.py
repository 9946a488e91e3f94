"""Logs of one-step decisions, in which the mean reward of every action is known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

Rng = np.random.Generator
TEST_ROWS = 20_000


class Task(NamedTuple):
    """`means` and `logging` map (N, columns) to (N, actions). `noisy` draws the rewards."""

    rows: int
    columns: int
    means: Callable[[np.ndarray], np.ndarray]
    logging: Callable[[np.ndarray], np.ndarray]
    noisy: Callable[[Rng, np.ndarray], np.ndarray] = lambda rng, mean: rng.normal(mean)


class Log(NamedTuple):
    """The rows to learn from, and new ones with the mean reward of each action."""

    obs: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    propensity: np.ndarray
    new: np.ndarray
    means: np.ndarray
    log_value: float

    def gain(self, actions: np.ndarray) -> float:
        return float(self.means[np.arange(len(actions)), actions].mean() - self.log_value)


def stack(*columns: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*columns), 1)


def fixed(*shares: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.tile(np.array(shares) / sum(shares), (len(x), 1))


def ruled(share: float, actions: int) -> Callable[[np.ndarray], np.ndarray]:
    """A rule on one column, but for a share of random rows."""
    return lambda x: (1 - share) * np.eye(actions)[1 * (x[:, 2] > 0)] + share / actions


def linear(x: np.ndarray) -> np.ndarray:
    return x[:, 2:3] + stack(0, 0.6 * x[:, 0], 0.6 * x[:, 1] - 0.1)


def curved(x: np.ndarray) -> np.ndarray:
    return stack(np.sin(2 * x[:, 0]), x[:, 1] ** 2 - 1, x[:, 0] * x[:, 1]) + x[:, 2:3]


def thresholds(x: np.ndarray) -> np.ndarray:
    rules = stack(0.3, (x[:, 0] > 0.5) & (x[:, 1] < 0), abs(x[:, 3]) > 1.2)
    return 1.5 * rules + 2.0 * (x[:, 4:5] > 0)


def dense(x: np.ndarray) -> np.ndarray:
    return x @ np.random.default_rng(0).normal(size=(x.shape[1], 6)) / np.sqrt(x.shape[1])


def revenue(x: np.ndarray) -> np.ndarray:
    return 30 * expit(-2 + 0.5 * x[:, 2:3] + stack(0, 0.7 * x[:, 0], 0.5 * x[:, 1] + 0.1))


def baskets(rng: Rng, mean: np.ndarray) -> np.ndarray:
    return (rng.random(len(mean)) < mean / 30) * 30 * rng.lognormal(-0.5, 1, len(mean))


TASKS = {
    "wide, 2 columns of use": Task(2000, 100, linear, fixed(1, 1, 1)),
    "wide, all of use": Task(5000, 40, dense, fixed(*[1] * 6)),
    "curved": Task(10_000, 8, curved, fixed(1, 1, 1)),
    "wide and curved": Task(10_000, 50, curved, fixed(2, 1, 1)),
    "thresholds": Task(10_000, 10, thresholds, fixed(1, 1, 1)),
    "5% exploration": Task(20_000, 8, linear, ruled(0.05, 3)),
    "confounded": Task(5000, 8, curved, lambda x: softmax(1.5 * x[:, 1:4], 1)),
    "skewed revenue": Task(20_000, 8, revenue, fixed(2, 1, 1), baskets),
}
# For coverage. They are small, as there an interval is hardest to get right.
SMALL_TASKS = {
    "linear": Task(1000, 4, linear, fixed(1, 1, 1)),
    "confounded": Task(2000, 4, curved, lambda x: softmax(x[:, 1:4], 1)),
    "rare large weights": Task(3000, 4, linear, ruled(0.04, 3)),
    "skewed revenue": Task(3000, 4, revenue, fixed(2, 1, 1), baskets),
    "no effect": Task(1000, 4, lambda x: x[:, [2, 2, 2]], fixed(6, 3, 1)),
}


def simulate(task: Task, seed: int) -> Log:
    rng = np.random.default_rng(seed)
    obs, new = (rng.normal(size=(rows, task.columns)) for rows in (task.rows, TEST_ROWS))
    probs, means = task.logging(obs), task.means(new)
    taken = np.arange(task.rows), (np.log(probs) + rng.gumbel(size=probs.shape)).argmax(1)
    reward, usual = task.noisy(rng, task.means(obs)[taken]), (task.logging(new) * means).sum(1)
    return Log(obs, taken[1], reward, probs[taken], new, means, float(usual.mean()))


def digits(seed: int, rows: int = 1300) -> Log:
    """scikit-learn's digits (Alpaydin and Kaynak, 1998). A uniform guess pays 1 if it is right."""
    from sklearn.datasets import load_digits

    rng, (pixels, labels) = np.random.default_rng(seed), load_digits(return_X_y=True)
    old, new = np.split(rng.permutation(len(labels)), [rows])
    guess, shares = rng.integers(10, size=rows), np.full(rows, 0.1)
    right = 1.0 * (guess == labels[old])
    return Log(pixels[old], guess, right, shares, pixels[new], np.eye(10)[labels[new]], 0.1)
