"""Sampling transitions from a tensor environment. Values are read once, after the last step."""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from fdiv_torch._math.checks import widest
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.envs.tensors import Simulator, TensorStep
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.validation import Fault
from fdiv_torch.training.acting import Acting
from fdiv_torch.training.rollout import Episode, Rollout
from fdiv_torch.transitions import Transitions

_FAULTS = (
    "observation is NaN or infinite",
    "reward is NaN or infinite",
    "action_mask leaves no legal action",
)


class TensorCollector:
    """`Collector` for a `Simulator`, in a run that has taken `steps` steps so far."""

    def __init__(
        self, envs: Simulator, view: View, acting: Acting, rng: np.random.Generator, steps: int
    ) -> None:
        self._envs, self._acting, self._rng, self._steps = envs, acting, rng, steps
        self._totals, self._lengths = widest(torch.zeros(2, envs.count, device=envs.device))
        seed, shared = copy.deepcopy(rng).integers(2**31, size=2).tolist()
        self._stream = GlobalStream(shared)
        try:
            with self._stream:
                self._latest = envs.reset_all(seed, view)
        except Fault as fault:
            raise RunError(f"{fault} at step {steps}") from fault

    @torch.no_grad()
    def collect(self, steps: int, tick: Callable[[int], None]) -> Rollout:
        """Step all copies until they have taken that many steps, and `tick` them off."""
        count, policy = self._envs.count, self._acting.policy
        noise = torch.Generator(policy.device).manual_seed(int(self._rng.integers(2**63)))
        history, choices, tallies = [self._latest], [], []
        with self._stream:
            # A step that only resets its copy is no transition, so one alone might leave none.
            for _ in range(max(-(-steps // count), 2)):
                choices.append(self._acting(history[-1].obs, history[-1].mask).sample(noise))
                try:
                    history.append(step := self._envs.step_all(choices[-1]))
                except Fault as fault:
                    raise RunError(
                        f"{fault} at step {self._steps + len(choices) * count}"
                    ) from fault
                tallies.append(self._tally(step))
                tick(count)
        self._latest = history[-1]
        rollout = self._rollout(_joined(history), torch.cat(choices), torch.cat(tallies))
        self._steps += len(rollout.batch)
        return rollout

    def _tally(self, step: TensorStep) -> Tensor:
        """(E, 2) the return and the length of each episode so far."""
        totals = self._totals + step.reward.where(step.valid, 0)
        lengths, going = self._lengths + step.valid, ~(step.terminated | step.truncated)
        self._totals, self._lengths = totals.where(going, 0), lengths * going
        return torch.stack([totals, lengths], 1)

    def _rollout(self, steps: TensorStep, action: Tensor, tallies: Tensor) -> Rollout:
        """From the rows of the step before the first, and then of each step."""
        count, stride = self._envs.count, self._envs.count
        ended, valid = (steps.terminated | steps.truncated)[count:], steps.valid[count:]
        flags = torch.stack([ended, valid, *self._faults(steps)], 1)
        read = torch.cat([flags, tallies, steps.info[count:]], 1).cpu().numpy()
        ends, kept, faults, tallied, info = np.split(read, np.cumsum([1, 1, len(_FAULTS), 2]), 1)
        for row, kind in np.argwhere(faults)[:1]:
            where = f"at step {self._steps + row + 1} (environment {row % count})"
            raise RunError(f"{_FAULTS[kind]} {where}")
        finished = np.column_stack([tallied, info[:, 0]])[ends[:, 0] > 0].tolist()
        episodes = [Episode(total, int(length), success) for total, length, success in finished]

        rows: Tensor | slice = slice(None)
        truncated = steps.truncated[count:]
        if not kept.all():  # The copies now differ in rows, so each gets a stretch.
            order = np.flatnonzero(kept)
            order, stride = order[np.argsort(order % count, kind="stable")], 1
            rows, info = torch.from_numpy(order).to(ended.device), info[order]
            truncated[order[np.diff(order % count, append=count) > 0].tolist()] = True
        batch = Transitions(
            obs=self._acting.encode([part[:-count][rows] for part in steps.obs]),
            action=action[rows],
            reward=steps.reward[count:][rows],
            next_obs=self._acting.encode([part[count:][rows] for part in steps.next_obs]),
            terminated=steps.terminated[count:][rows],
            truncated=truncated[rows],
            stride=stride,
            validate=False,
        )
        mask = None if steps.mask is None else steps.mask[:-count][rows]
        return Rollout(batch, mask, None, info, episodes)

    def _faults(self, steps: TensorStep) -> list[Tensor]:
        """For each of `_FAULTS`, the rows that have it."""
        count, valid = self._envs.count, steps.valid[self._envs.count :]
        seen = [*(x[:-count] for x in steps.obs), *(x[count:] for x in steps.next_obs)]
        broken = [~x.reshape(len(x), -1).isfinite().all(1) for x in seen if x.is_floating_point()]
        stuck = torch.zeros_like(valid)
        if steps.mask is not None:
            for options in steps.mask[:-count].split(self._acting.policy.actions.choices, 1):
                stuck |= valid & ~options.any(1)
        observation = torch.stack([torch.zeros_like(valid), *broken]).any(0)
        return [observation, valid & ~steps.reward[count:].isfinite(), stuck]


def _joined(steps: list[TensorStep]) -> TensorStep:
    """The rows of several steps, one below another."""
    columns: dict = dict(zip(TensorStep._fields, zip(*steps, strict=True), strict=True))
    masks = columns.pop("mask")
    mask = next((mask for mask in masks if mask is not None), None)
    if mask is not None:
        mask = torch.cat([mask | True if own is None else own for own in masks])
    for name, column in columns.items():
        parted = isinstance(column[0], list)
        columns[name] = (
            [*map(torch.cat, zip(*column, strict=True))] if parted else torch.cat(column)
        )
    return TensorStep(**columns, mask=mask)
