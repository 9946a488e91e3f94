"""Logs of one-step decisions, in which the mean reward of every action is known."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr, softmax

Rng = np.random.Generator
TEST_ROWS = 20_000


class Task(NamedTuple):
    """`means` and `logging` map (N, columns) to (N, actions). `noisy` draws the rewards.

    The columns are standard normal, and the log has what `shown` makes of them.
    """

    rows: int
    columns: int
    means: Callable[[np.ndarray], np.ndarray]
    logging: Callable[[np.ndarray], np.ndarray]
    noisy: Callable[[Rng, np.ndarray], np.ndarray] = lambda rng, mean: rng.normal(mean)
    shown: Callable[[np.ndarray], Any] = lambda x: x


class Log(NamedTuple):
    """The rows to learn from, and new ones with the mean reward of each action."""

    obs: Any
    action: np.ndarray
    reward: np.ndarray
    propensity: np.ndarray
    new: Any
    means: np.ndarray
    log_value: float
    unit: np.ndarray | None = None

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


def amounts(x: np.ndarray) -> np.ndarray:
    return np.exp(8 + 3 * x)


def losses(rng: Rng, mean: np.ndarray) -> np.ndarray:
    """Log-normal losses, which the better prospects risk most, beside Student's t."""
    loss = rng.lognormal(0, 1.5, len(mean)) - np.exp(1.5**2 / 2)
    return mean + 0.3 * rng.standard_t(2.5, len(mean)) - 0.3 * loss * (mean > 0)


def place(x: np.ndarray, count: int, column: int = 0) -> np.ndarray:
    """One of `count` even bands of a column."""
    return (ndtr(x[:, column]) * count).astype(int)


def busy(x: np.ndarray, count: int) -> np.ndarray:
    """Three in ten of those bands, with no pattern."""
    return (np.random.default_rng(0).random(count) < 0.3)[place(x, count)]


def offer(cause: Callable[[np.ndarray], np.ndarray], rows: int = 3000, **more: Any) -> Task:
    """A `cause` raises both the reward and the chance of an offer, which seldom pays."""

    def means(x: np.ndarray) -> np.ndarray:
        return 2 * cause(x)[:, None] + stack(0, 0.3 * x[:, 2] - 0.3)

    return Task(rows, 3, means, lambda x: softmax(stack(0, 2 * cause(x)), 1), **more)


def with_first(values: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    return {"first": values, "second": x[:, 1], "third": x[:, 2]}


def partly_ruled(x: np.ndarray) -> np.ndarray:
    """Above a score everyone gets the offer, and below it a coin decides."""
    return np.where(x[:, :1] > 0.5, [1e-300, 1], 0.5)


TASKS = {
    "wide, 2 columns of use": Task(2000, 100, linear, fixed(1, 1, 1)),
    "wide, all of use": Task(5000, 40, dense, fixed(*[1] * 6)),
    "curved": Task(10_000, 8, curved, fixed(1, 1, 1)),
    "wide and curved": Task(10_000, 50, curved, fixed(2, 1, 1)),
    "thresholds": Task(10_000, 10, thresholds, fixed(1, 1, 1)),
    "5% exploration": Task(20_000, 8, linear, ruled(0.05, 3)),
    "confounded": Task(5000, 8, curved, lambda x: softmax(1.5 * x[:, 1:4], 1)),
    "skewed revenue": Task(20_000, 8, revenue, fixed(2, 1, 1), baskets),
    "skewed columns": Task(10_000, 10, thresholds, fixed(1, 1, 1), shown=amounts),
    "skewed and smooth": Task(5000, 8, linear, fixed(1, 1, 1), shown=amounts),
}
# For coverage. They are small, as there an interval is hardest to get right.
SMALL_TASKS = {
    "linear": Task(1000, 4, linear, fixed(1, 1, 1)),
    "confounded": Task(2000, 4, curved, lambda x: softmax(x[:, 1:4], 1)),
    "rare large weights": Task(3000, 4, linear, ruled(0.04, 3)),
    "skewed revenue": Task(3000, 4, revenue, fixed(2, 1, 1), baskets),
    "no effect": Task(1000, 4, lambda x: x[:, [2, 2, 2]], fixed(6, 3, 1)),
    "skewed causes": offer(lambda x: x[:, 0], shown=amounts),
    "dates": offer(
        lambda x: busy(x, 120) - 0.5,
        shown=lambda x: with_first(np.datetime64("2024-01-01") + place(x, 120), x),
    ),
    "rules with steps": offer(lambda x: 2.0 * (place(x, 20) % 2) - 1),
    "heavy tails": Task(2000, 4, linear, fixed(1, 1, 1), losses),
    "chessboard": offer(lambda x: (place(x, 6) + place(x, 6, 1)) % 2 - 0.5),
    "stores": offer(
        lambda x: busy(x, 150) - 0.5,
        shown=lambda x: with_first(np.char.add("store ", place(x, 150).astype(str)), x),
    ),
    "partly a fixed rule": Task(
        3000, 3, lambda x: stack(0, 0.3 * x[:, 2] - 0.5 + (x[:, 0] > 0.5)), partly_ruled
    ),
}
_WEAK = Task(600, 4, lambda x: 0.3 * linear(x), fixed(1, 1, 1))


def simulate(task: Task, seed: int) -> Log:
    rng = np.random.default_rng(seed)
    obs, new = (rng.normal(size=(rows, task.columns)) for rows in (task.rows, TEST_ROWS))
    probs, means = task.logging(obs), task.means(new)
    taken = np.arange(task.rows), (np.log(probs) + rng.gumbel(size=probs.shape)).argmax(1)
    reward, usual = task.noisy(rng, task.means(obs)[taken]), (task.logging(new) * means).sum(1)
    old, new = task.shown(obs), task.shown(new)
    return Log(old, taken[1], reward, probs[taken], new, means, float(usual.mean()))


def repeated(seed: int) -> Log:
    """A join has left one to six copies of each row."""
    log, rng = simulate(_WEAK, seed), np.random.default_rng([seed, 1])
    rows = rng.permutation(np.arange(_WEAK.rows).repeat(rng.integers(1, 7, _WEAK.rows)))
    return Log(*(column[rows] for column in log[:4]), *log[4:])


def visits(seed: int, named: bool) -> Log:
    """200 customers keep their arm, and their luck, over 2,400 visits.

    If the log has `named` them, one of their columns changes from visit to visit.
    """
    log, rng = simulate(_WEAK._replace(rows=200), seed), np.random.default_rng([seed, 1])
    unit = rng.integers(200, size=2400)
    obs, action, reward, propensity = (column[unit] for column in log[:4])
    obs[:, 3] = rng.normal(size=2400) if named else obs[:, 3]
    log = Log(obs, action, rng.normal(reward, 0.5), propensity, *log[4:])
    return log._replace(unit=unit if named else None)


SMALL_LOGS: dict[str, Callable[[int], Log]] = {
    **{name: partial(simulate, task) for name, task in SMALL_TASKS.items()},
    "repeated rows": repeated,
    "units": partial(visits, named=True),
    "unnamed units": partial(visits, named=False),
}


def digits(seed: int, rows: int = 1300) -> Log:
    """scikit-learn's digits (Alpaydin and Kaynak, 1998). A uniform guess pays 1 if it is right."""
    from sklearn.datasets import load_digits

    rng, (pixels, labels) = np.random.default_rng(seed), load_digits(return_X_y=True)
    old, new = np.split(rng.permutation(len(labels)), [rows])
    guess, shares = rng.integers(10, size=rows), np.full(rows, 0.1)
    right = 1.0 * (guess == labels[old])
    return Log(pixels[old], guess, right, shares, pixels[new], np.eye(10)[labels[new]], 0.1)
