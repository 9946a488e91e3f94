"""A run that learns by playing, and keeps what it has played."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from fdiv_torch._math.trees import parts
from fdiv_torch._memory import memory_size
from fdiv_torch.config.hyperparameters import DEFAULT_REPLAY_SIZE
from fdiv_torch.data.log import Log
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.learning import ReplayLearner
from fdiv_torch.learning.replay.buffer import bytes_for_each_slot
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.records import checkpoint
from fdiv_torch.spaces.structure import MASK, simple_parts
from fdiv_torch.training.online import OnlineRun
from fdiv_torch.training.rollout import Rollout

_FOLDER = "replay"  # In the run's, with a file for the changes to the buffer at each checkpoint.


class ReplayRun(OnlineRun):
    """A checkpoint names the buffer's files. Each save writes only the rows that are new."""

    learner: ReplayLearner

    def _make_learner(self, div: FDivergence, encoder: EncoderFactory | None) -> ReplayLearner:
        config, policy = self.config, self.policy
        example = policy.observations.encode(policy.observations.blank(1))
        row = bytes_for_each_slot(example, policy.actions.reals or 1, sum(policy.actions.choices))
        size = config.replay_size or min(DEFAULT_REPLAY_SIZE, memory_size() // 4 // row)
        if size > (most := min(memory_size() * 3 // 4 // row, 2**31 - 1)):
            raise RunError(
                f"replay_size = {size:,} needs {size * row / 1e9:,.1f} GB, and this machine has "
                f"{memory_size() / 1e9:,.1f} GB of memory: lower replay_size to {most:,} or less"
            )
        if size < 4 * config.num_envs:
            raise RunError(
                f"replay_size must be at least {4 * config.num_envs}, which is 4 times num_envs"
            )
        self.config = config.model_copy(update={"replay_size": size})
        self._files: list[tuple[str, int]] = []  # Each with the count of slots written by then.
        self._from_log = ""
        assert isinstance(policy.net, NetworkPolicy)
        with GlobalStream(config.seed + 1):
            return ReplayLearner(policy.net, div, **self.settings)

    def start_from(self, log: Log) -> None:
        """Put a log's rows into the buffer."""
        policy, batch = self.policy, log.batch
        if batch.weight is not None:
            raise RunError("method replay cannot honour weight_column: leave it out")
        if len(batch) > self.learner.buffer.size:
            warnings.warn(
                f"only the last of the log's {len(batch):,} rows fit into replay_size", stacklevel=2
            )
        paths = [path for path, _ in simple_parts(policy.observation_space)]
        for span in parts(batch.obs):
            part = batch.select(torch.arange(len(batch))[span])
            shown = [
                [x for path, x in zip(paths, obs, strict=True) if path[:1] == (MASK,)]
                for obs in (part.obs, part.next_obs)
            ]
            masks = [policy.actions.batch_mask(x) for x in shown if x and policy.actions.choices]
            obs, next_obs = (policy.observations.encode([*x]) for x in (part.obs, part.next_obs))
            self.learner.add_log(replace(part, obs=obs, next_obs=next_obs), *masks)
        self._from_log = f", and at first this log:\n{log.description}"

    def announcement(self) -> str:
        return super().announcement() + self._from_log

    def _update(self, data: Rollout) -> dict[str, float]:
        return self.learner.update(
            data.batch, data.mask, self.generator(), next_mask=data.next_mask
        )

    def save(self, folder: Path) -> None:
        buffer, place = self.learner.buffer, folder / _FOLDER
        if buffer.written > (self._files[-1][1] if self._files else 0):
            place.mkdir(exist_ok=True)
            before, name = buffer.changed_from, f"{buffer.written:012}.pt"
            try:
                checkpoint.save(place / name, buffer.changes())
            except BaseException:
                buffer.changed_from = before
                raise
            self._files.append((name, buffer.written))
        expired = [file for file in self._files if file[1] <= buffer.written - buffer.size]
        self._files = self._files[len(expired) :]
        super().save(folder)
        for name, _ in expired:  # Only what this run wrote: the folder may hold the user's files.
            (place / Path(name).name).unlink(missing_ok=True)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"replay": self._files}

    def load(self, folder: Path, state: dict[str, Any]) -> None:
        super().load(folder, state)
        self._files = list(state["replay"])
        for name, _ in self._files:
            path = folder / _FOLDER / Path(name).name
            if not path.is_file():
                raise RunError(
                    f"the replay buffer lacks {path}; without it, start a new run with init_from"
                )
            self.learner.buffer.apply(checkpoint.load(path))
