"""A run that learns by playing, and keeps what it has played."""

import warnings
import zlib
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
from fdiv_torch.records.files import draft_of
from fdiv_torch.records.folder import REPLAY
from fdiv_torch.spaces.structure import MASK, simple_parts
from fdiv_torch.training.limits import Sizes
from fdiv_torch.training.online import OnlineRun
from fdiv_torch.training.rollout import Rollout


class ReplayRun(OnlineRun):
    """A checkpoint names the buffer's files. Each save writes only the rows that are new.

    The names of those files end in a tag of the run's, which tells them from the user's own.
    """

    learner: ReplayLearner

    def _make_learner(self, div: FDivergence, encoder: EncoderFactory | None) -> ReplayLearner:
        config, policy = self.config, self.policy
        example = policy.observations.encode(policy.observations.blank(1))
        row = bytes_for_each_slot(example, policy.actions.reals or 1, sum(policy.actions.choices))
        memory = memory_size()
        room = min(Sizes(config, *policy.spaces).spare, memory * 3 // 4)
        size = config.replay_size or min(DEFAULT_REPLAY_SIZE, min(memory // 4, room) // row)
        if size > (most := min(room // row, 2**31 - 1)):
            raise RunError(
                f"replay_size = {size:,} needs {size * row / 1e9:,.1f} GB of memory, and the "
                f"buffer may have {room / 1e9:,.1f} GB: lower replay_size to {most:,} or less"
            )
        if size < 4 * config.num_envs:
            raise RunError(
                f"replay_size must be at least {4 * config.num_envs}, which is 4 times num_envs"
            )
        self.config = config.model_copy(update={"replay_size": size})
        self._files: list[tuple[str, int]] = []  # Each with the count of slots written by then.
        self._tag, self._from_log = f"fdiv-{zlib.crc32(repr(config).encode()):08x}", ""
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
        buffer, place = self.learner.buffer, folder / REPLAY
        if buffer.written > (self._files[-1][1] if self._files else 0):
            place.mkdir(exist_ok=True)
            before, name = buffer.changed_from, f"{buffer.written:012}.{self._tag}.pt"
            try:
                checkpoint.save(place / name, buffer.changes())
            except BaseException:
                buffer.changed_from = before
                raise
            self._files.append((name, buffer.written))
        known = [place / Path(name).name for name, _ in self._files]  # Older ones have no tag.
        self._files = [file for file in self._files if file[1] > buffer.written - buffer.size]
        super().save(folder)
        ours, needed = place / f"{'[0-9]' * 12}.{self._tag}.pt", dict(self._files)
        for path in (*known, *place.glob(ours.name), *place.glob(draft_of(ours).name)):
            if path.name not in needed:  # It has expired, or a kill has left it behind.
                path.unlink(missing_ok=True)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"replay": self._files, "replay_tag": self._tag}

    def load(self, folder: Path, state: dict[str, Any]) -> None:
        super().load(folder, state)
        self._files, self._tag = list(state["replay"]), state.get("replay_tag", self._tag)
        for name, _ in self._files:
            path = folder / REPLAY / Path(name).name
            if not path.is_file():
                raise RunError(
                    f"the replay buffer lacks {path}; without it, start a new run with init_from"
                )
            self.learner.buffer.apply(checkpoint.load(path))
