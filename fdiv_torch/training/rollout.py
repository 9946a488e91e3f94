"""Sampling transitions from copies of an environment."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdiv_torch._math.trees import each
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.checked import Statistics
from fdiv_torch.envs.copies import Copies, Outcome
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.envs.workers import Workers
from fdiv_torch.transitions import Transitions


class Rollout(NamedTuple):
    """A `batch`, what was legal in it, and the (return, length) of the episodes that ended."""

    batch: Transitions
    mask: Tensor | None
    episodes: list[tuple[float, int]]


class Collector:
    """Plays a policy in `count` copies, in a run that has taken `steps` steps so far.

    With `restarts`, as average reward needs, a termination is recorded as an ordinary step to the
    state that follows the reset. Otherwise no transition crosses a reset.
    """

    def __init__(
        self,
        copies: Copies | Workers,
        count: int,
        policy: Policy,
        rng: np.random.Generator,
        restarts: bool,
        steps: int,
        statistics: Statistics,
    ) -> None:
        self._copies, self._policy, self._rng = copies, policy, rng
        self._restarts, self._steps = restarts, steps
        self._totals = [(0.0, 0)] * count
        # Drawn from a copy, so that a resumed run goes on with `rng` where it stopped.
        *seeds, shared = copy.deepcopy(rng).integers(2**31, size=count + 1).tolist()
        self._stream = GlobalStream(shared)
        self._latest = copies.reset(seeds, steps, statistics)

    def collect(self, steps: int, tick: Callable[[int], None]) -> Rollout:
        """Take `steps` steps, rounded up to a whole number for each copy, and `tick` them off."""
        policy, count = self._policy, len(self._latest)
        before, after, choices = [], [], []
        with self._stream:
            for _ in range(-(-steps // count)):
                before += (now := self._latest)
                with torch.inference_mode():
                    choices.append(policy.distribution(*_inputs(now)).sample(self._rng).cpu())
                    actions = policy.actions.for_env(choices[-1])
                self._latest = self._copies.step(actions, self._steps)
                after += self._latest
                self._steps += count
                tick(count)
        parts, mask = _inputs(before)
        successors, reward, terminated, truncated, restarted, _ = zip(*after, strict=True)
        if self._restarts:
            _warn_if_survival_pays(reward, terminated)
            both = zip(successors, restarted, terminated, strict=True)
            successors = tuple(first if ended else last for last, first, ended in both)
            terminated = (False,) * len(after)
        obs, next_obs = (policy.observations.encode(p) for p in (parts, _stacked(successors)))
        columns = (torch.from_numpy(np.array(x)) for x in (reward, terminated, truncated))
        rows = obs, torch.cat(choices), next(columns), next_obs, *columns
        batch = Transitions.from_rollout(*each(lambda x: x.unflatten(0, (-1, count)), rows))
        return Rollout(batch, mask, self._episodes(after))

    def _episodes(self, outcomes: list[Outcome]) -> list[tuple[float, int]]:
        totals, ended = self._totals, []
        for row, outcome in enumerate(outcomes):
            total, length = totals[number := row % len(totals)]
            totals[number] = total + outcome.reward, length + 1
            if outcome.terminated or outcome.truncated:
                ended.append(totals[number])
                totals[number] = 0.0, 0
        return ended


def _stacked(observations: Sequence[list[np.ndarray]]) -> list[Tensor]:
    return [torch.from_numpy(np.array(part)) for part in zip(*observations, strict=True)]


def _inputs(outcomes: list[Outcome]) -> tuple[list[Tensor], Tensor | None]:
    """The observations that these outcomes lead to, and their masks if any has one."""
    parts, masks = _stacked([o.obs for o in outcomes]), [o.mask for o in outcomes]
    some = next((mask for mask in masks if mask is not None), None)
    if some is None:
        return parts, None
    return parts, torch.from_numpy(np.array([some | True if m is None else m for m in masks]))


def _warn_if_survival_pays(reward: Sequence[float], terminated: Sequence[bool]) -> None:
    if any(terminated) and (min(reward) > 0 or min(reward) == max(reward) != 0):
        warnings.warn(
            "gamma = 1 maximises the reward for each step, so the length of an episode counts for "
            "nothing, though here every step pays: set gamma below 1",
            stacklevel=2,
        )
