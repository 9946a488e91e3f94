"""From a checkpoint to a policy."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.networks import EncoderFactory, find_encoder
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.protocol import Statistics
from fdiv_torch.envs.wrappers import normalises_observations
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint
from fdiv_torch.spaces.schema import Field, Schema
from fdiv_torch.spaces.structure import rebuild

Folder = str | os.PathLike[str]


class Saved(NamedTuple):
    """A stored policy, and what is needed to give it its environment again."""

    policy: Policy
    config: Config
    statistics: Statistics

    def alone(self) -> Policy:
        """The policy, for use away from the environment that `evaluate` would make."""
        if normalises_observations(self.statistics):
            warnings.warn(
                "this policy expects the output of NormalizeObservation, whose statistics are no "
                "part of it: train without that wrapper, which is not needed",
                stacklevel=3,
            )
        return self.policy


def load_policy(
    folder: Folder, *, best: bool = False, encoder: str | EncoderFactory | None = None
) -> Policy:
    """The policy of a run, on the CPU. It needs no environment, and runs no code from the file.

    Args:
        folder: the run's folder, or its checkpoint file.
        best: the policy that did best under `eval_every`, in place of the last.
        encoder: the one that the run was trained with, if it had its own.
    """
    return load(folder, best, encoder, imports=False).alone()


def load(folder: Folder, best: bool, encoder: str | EncoderFactory | None, imports: bool) -> Saved:
    """Only with `imports` is an encoder imported because the file names it."""
    path = checkpoint.locate(folder, best)
    return from_state(path, checkpoint.load(path), encoder, imports)


def from_state(
    path: Path, state: dict[str, Any], encoder: str | EncoderFactory | None, imports: bool
) -> Saved:
    """`load`, for a checkpoint that was read from `path` already."""
    with checkpoint.unpacking(path):
        config = Config(**state["config"])
        observations, actions = map(rebuild, state["spaces"])
        schema = Schema.rebuild(state.get("schema"))
        if "schema" not in state and (len(names := config.obs_columns),) == observations.shape:
            schema = Schema([Field(name) for name in names])  # All that version 2 kept of them.
    if encoder is not None and not config.own_encoder:
        raise RunError(f"{path}: this run has no encoder of its own: leave encoder out")
    # The file is not to blame for what the user's code raises.
    policy = Policy(observations, actions, config, find_encoder(config, encoder, imports), schema)
    with checkpoint.unpacking(path):
        policy.restore(state)
        return Saved(policy.eval(), config, state["statistics"])
