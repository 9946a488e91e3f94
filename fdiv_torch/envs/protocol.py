"""What training asks of a set of environments: actions in, arrays out."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium import Space

SUCCESS = "is_success"

Statistics = list[dict[str, Any]]  # Of wrappers such as NormalizeObservation, as plain data.


class View(NamedTuple):
    """What is read from an environment.

    Attributes:
        spaces: the policy's, of observations and of actions. The environment's own may list their
            keys in another order.
        info_keys: the numbers to take from `info`.
    """

    spaces: tuple[Space, Space]
    info_keys: tuple[str, ...] = (SUCCESS,)


class Step(NamedTuple):
    """One step of E environments. Observations are an (E, ...) array for each part of their space.

    Attributes:
        next_obs: where the step led. At the end of an episode, its true last observation.
        obs, mask: for the next action, and so after any reset. A mask of None allows everything.
        info: (E, keys) the values of the `info_keys`, and NaN where there is none.
        valid: (E,) false where the step only reset its environment, and is no transition.
    """

    next_obs: list[np.ndarray]
    reward: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    obs: list[np.ndarray]
    mask: np.ndarray | None
    info: np.ndarray
    valid: np.ndarray


class Environments(Protocol):
    """`steps` is how many the run has taken, for the messages of errors."""

    def reset(self, seeds: Sequence[int], steps: int, statistics: Statistics) -> Step:
        """Start every environment. Only `obs` and `mask` mean anything."""

    def step(self, actions: Sequence[Any], steps: int) -> Step:
        """Give each environment its action."""

    def statistics(self) -> Statistics:
        """Those of the first environment's wrappers."""


def concatenate(steps: Sequence[Step]) -> Step:
    """The rows of several steps, one below another."""
    columns: dict[str, Any] = dict(zip(Step._fields, zip(*steps, strict=True), strict=True))
    masks = columns.pop("mask")
    mask = None
    if (some := next((m for m in masks if m is not None), None)) is not None:
        free = (np.ones((len(step.reward), some.shape[1]), bool) for step in steps)
        mask = np.concatenate([f if m is None else m for m, f in zip(masks, free, strict=True)])
    for name, column in columns.items():
        parted = isinstance(column[0], list)
        joined = [*map(np.concatenate, zip(*column, strict=True) if parted else [column])]
        columns[name] = joined if parted else joined[0]
    return Step(**columns, mask=mask)


def stack_masks(masks: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """(E, options) from each environment's own mask, if any has one."""
    some = next((mask for mask in masks if mask is not None), None)
    return None if some is None else np.array([some | True if m is None else m for m in masks])


def no_info(view: View) -> list[float]:
    """A row of `Step.info` that holds nothing."""
    return [math.nan] * len(view.info_keys)
