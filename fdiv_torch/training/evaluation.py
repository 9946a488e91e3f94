"""Loading a trained policy, and measuring it."""

import os
import warnings
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from fdiv_torch.config.literals import unpack
from fdiv_torch.config.settings import Config
from fdiv_torch.envs.checked import CheckedEnv, Statistics, normalises_observations
from fdiv_torch.envs.copies import make_copy
from fdiv_torch.envs.making import EnvFactory, Recipe
from fdiv_torch.envs.spaces import rebuild
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint
from fdiv_torch.training.adapting import adapted
from fdiv_torch.training.networks import EncoderFactory, find_encoder
from fdiv_torch.training.playing import MAX_STEPS, play
from fdiv_torch.training.policy import Policy
from fdiv_torch.training.video import Film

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


def evaluate(
    folder: Folder,
    episodes: int = 10,
    *,
    env: str | EnvFactory | None = None,
    deterministic: bool = True,
    max_steps: int = MAX_STEPS,
    seed: int = 0,
    best: bool = False,
    encoder: str | EncoderFactory | None = None,
    video: Folder | None = None,
) -> dict[str, Any]:
    """Play a run's policy, on its own environment unless `env` is given, inside its wrappers.

    `best` and `encoder` are as for `load_policy`. `video` is an .mp4 or .gif file to write.

    Returns:
        `returns`, one for each episode, their `mean_return` and `std_return`, the `mean_length`,
        and how many episodes were `capped` at `max_steps`.
    """
    if episodes < 1 or max_steps < 1 or seed < 0:
        raise RunError("episodes and max_steps must be at least 1, and seed at least 0")
    path = checkpoint.locate(folder, best)
    state = checkpoint.load(path)
    with checkpoint.unpacking(path):
        config = Config(**state["config"])
    recipe = Recipe(env or config.env, unpack(config.env_kwargs), config.wrappers)
    if env not in (None, config.env) and (config.env or not recipe.fits()):
        recipe.kwargs = {}  # They were meant for another environment.
    with ExitStack() as stack:
        film = None if video is None else stack.enter_context(Film(Path(video).expanduser()))
        world = stack.enter_context(closing(make_copy(recipe, config.seed, 0, filmed=bool(film))))
        with checkpoint.unpacking(path):
            state = adapted(state, world, clipped=True)
        policy, _, statistics = _built(path, state, encoder, imports=True)
        checked = CheckedEnv(world)
        checked.restore(statistics, frozen=True)
        watch = partial(film.shoot, world) if film else lambda: None
        return play(policy, checked, episodes, seed, deterministic, max_steps, watch)


def load(folder: Folder, best: bool, encoder: str | EncoderFactory | None, imports: bool) -> Saved:
    """Only with `imports` is an encoder imported because the file names it."""
    path = checkpoint.locate(folder, best)
    return _built(path, checkpoint.load(path), encoder, imports)


def _built(
    path: Path, state: dict[str, Any], encoder: str | EncoderFactory | None, imports: bool
) -> Saved:
    with checkpoint.unpacking(path):
        config = Config(**state["config"])
        observations, actions = map(rebuild, state["spaces"])
    if encoder is not None and not config.own_encoder:
        raise RunError(f"{path}: this run has no encoder of its own: leave encoder out")
    # The file is not to blame for what the user's code raises.
    policy = Policy(observations, actions, config, find_encoder(config, encoder, imports))
    with checkpoint.unpacking(path):
        policy.restore(state)
        return Saved(policy.eval(), config, state["statistics"])
