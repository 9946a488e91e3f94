"""Sampling transitions from environments."""

import copy
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.envs.protocol import Environments, Statistics, Step, concatenate
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.training.acting import Acting
from fdiv_torch.transitions import Transitions


class Episode(NamedTuple):
    """`success` is NaN where the environment does not say."""

    total: float
    length: int
    success: float = float("nan")


class Rollout(NamedTuple):
    """Some steps of every environment.

    Attributes:
        batch: in time order, with observations as the networks take them, or as `Memory` does.
        mask, next_mask: what was legal in each row, and in the row that follows it.
        info: (N, keys) as in `Step`.
        episodes: those that ended.
    """

    batch: Transitions
    mask: Tensor | None
    next_mask: Tensor | None
    info: np.ndarray
    episodes: list[Episode]


class Collector:
    """Plays a policy in `count` environments, in a run that has taken `steps` steps so far.

    With `restarts`, as average reward needs, a termination is recorded as an ordinary step to the
    state that follows the reset. Otherwise no transition crosses a reset.
    """

    def __init__(
        self,
        envs: Environments,
        count: int,
        acting: Acting,
        rng: np.random.Generator,
        restarts: bool,
        steps: int,
        statistics: Statistics,
    ) -> None:
        self._envs, self._acting, self._rng, policy = envs, acting, rng, acting.policy
        self._restarts, self._steps = restarts, steps
        self._totals, self._lengths = np.zeros(count), np.zeros(count, int)
        self._state = torch.zeros(count, policy.memory, dtype=torch.float32)
        # Drawn from a copy, so that a resumed run goes on with `rng` where it stopped.
        *seeds, shared = copy.deepcopy(rng).integers(2**31, size=count + 1).tolist()
        self._stream = GlobalStream(shared)
        with self._stream:
            self._latest = envs.reset(seeds, steps, statistics)

    def collect(self, steps: int, tick: Callable[[int], None]) -> Rollout:
        """Take at least `steps` steps, all environments alike, and `tick` them off."""
        policy, end = self._acting.policy, self._steps + steps
        history, choices, states, episodes = [self._latest], [], [], []
        act = self._acting.on_arrays(len(self._totals))
        with self._stream:
            while self._steps < end:
                now = history[-1]
                with torch.inference_mode():
                    if policy.memory:
                        parts = [*map(torch.from_numpy, now.obs)]
                        distribution, state = policy.step(parts, _tensor(now.mask), self._state)
                    else:
                        distribution = act(now.obs, _tensor(now.mask))
                    choices.append(distribution.sample(self._rng).cpu())
                    actions = policy.actions.for_env(choices[-1])
                self._latest = step = self._envs.step(actions, self._steps)
                history.append(step)
                if policy.memory:
                    states.append(self._state)
                    going = step.valid & ~step.terminated & ~step.truncated
                    self._state = state.cpu() * torch.from_numpy(going)[:, None]
                episodes += self._ended(step)
                self._steps += (taken := int(np.count_nonzero(step.valid)))
                tick(taken)
        return self._rollout(concatenate(history), torch.cat(choices), states, episodes)

    def _ended(self, step: Step) -> list[Episode]:
        totals, lengths = self._totals, self._lengths
        totals += step.reward * step.valid
        lengths += step.valid
        ended = []
        for row in (step.terminated | step.truncated).nonzero()[0]:
            ended.append(Episode(float(totals[row]), int(lengths[row]), float(step.info[row, 0])))
            totals[row] = lengths[row] = 0
        return ended

    def _rollout(
        self, steps: Step, action: Tensor, states: list[Tensor], episodes: list[Episode]
    ) -> Rollout:
        """From the rows of the step before the first, and then of each step."""
        count = len(self._totals)
        rows = np.arange(count, len(steps.valid))
        kept, terminated, truncated = steps.valid[rows], steps.terminated, steps.truncated.copy()
        stride = count
        if not kept.all():  # The environments now differ in rows, so each gets a stretch.
            rows, stride = rows[kept][np.argsort(rows[kept] % count, kind="stable")], 1
            truncated[rows[np.diff(rows % count, append=count) > 0]] = True
        next_obs = [part[rows] for part in steps.next_obs]
        if self._restarts:
            _warn_if_survival_pays(steps.reward[rows], terminated[rows])
            # Where the reset takes a step of its own, its state is a row later, if it is here yet.
            later = np.minimum(rows + count, len(terminated) - 1)
            restart = np.where(steps.valid[later], rows, later)[terminated[rows]]
            for part, first in zip(next_obs, steps.obs, strict=True):
                part[terminated[rows]] = first[restart]
            terminated = np.zeros_like(terminated)
        encode = self._acting.encode
        obs = encode([torch.from_numpy(part[rows - count]) for part in steps.obs])
        following = encode([*map(torch.from_numpy, next_obs)])
        if states:
            recalled = torch.cat(states)[rows - count], torch.from_numpy(rows % count)
            obs, following = (obs, *recalled), (following, *recalled)
        batch = Transitions(
            obs=obs,
            action=action[rows - count],
            reward=torch.from_numpy(steps.reward[rows]),
            next_obs=following,
            terminated=torch.from_numpy(terminated[rows]),
            truncated=torch.from_numpy(truncated[rows]),
            stride=stride,
        )
        masks = _tensor(steps.mask)
        mask, next_mask = (None, None) if masks is None else (masks[rows - count], masks[rows])
        return Rollout(batch, mask, next_mask, steps.info[rows], episodes)


def _tensor(mask: np.ndarray | None) -> Tensor | None:
    return None if mask is None else torch.from_numpy(mask)


def _warn_if_survival_pays(reward: np.ndarray, terminated: np.ndarray) -> None:
    if terminated.any() and (reward.min() > 0 or reward.min() == reward.max() != 0):
        warnings.warn(
            "gamma = 1 maximises the reward for each step, so the length of an episode counts for "
            "nothing, though here every step pays: set gamma below 1",
            stacklevel=2,
        )
