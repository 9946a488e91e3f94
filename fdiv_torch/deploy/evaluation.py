"""Measuring a trained policy."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any

from fdiv_torch.config.literals import unpack
from fdiv_torch.config.settings import Config, checked
from fdiv_torch.data.reading import Source
from fdiv_torch.deploy.adapt_spaces import adapted
from fdiv_torch.deploy.episodes import MAX_STEPS, play, play_together
from fdiv_torch.deploy.estimation import judge
from fdiv_torch.deploy.loading import Folder, from_state
from fdiv_torch.deploy.networks import EncoderFactory, find_encoder
from fdiv_torch.deploy.video import Film
from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.envs.copies import make_copy
from fdiv_torch.envs.making import EnvFactory, Recipe
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.tensors import Simulator
from fdiv_torch.envs.wrappers import restore
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint


def evaluate(
    folder: Folder,
    episodes: int = 10,
    *,
    env: str | EnvFactory | None = None,
    env_kwargs: Mapping[str, Any] | None = None,
    data: Source | None = None,
    unit_column: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    deterministic: bool = True,
    max_steps: int = MAX_STEPS,
    seed: int = 0,
    best: bool = False,
    encoder: str | EncoderFactory | None = None,
    video: Folder | None = None,
) -> dict[str, Any]:
    """Play a run's policy, on its own environment unless `env` is given, inside its wrappers.

    `env_kwargs` go over the run's own. `best` and `encoder` are as for `load_policy`.
    `video` is an .mp4 or .gif file to write.

    With `data`, nothing is played. That log is read as the run's own was, and the result has its
    facts as `log`, the `estimate` that it gives of the policy's gain, and any `baselines`. Rows
    that the policy learned from are left out. `unit_column`, `decimal` and `date_order` replace
    the run's own; "" is none.

    Returns:
        `returns`, one for each episode, their `mean_return` and `std_return`, the `mean_length`,
        and how many episodes were `capped` at `max_steps`. Where `info` has `is_success`, the
        `success_rate` too.
    """
    if episodes < 1 or max_steps < 1 or seed < 0:
        raise RunError("episodes and max_steps must be at least 1, and seed at least 0")
    path = checkpoint.locate(folder, best)
    state = checkpoint.load(path)
    given = {"unit_column": unit_column, "decimal": decimal, "date_order": date_order}
    reading = checked({key: value for key, value in given.items() if value is not None})
    if data is not None:
        if env or env_kwargs or video or not deterministic:
            raise RunError("data judges the likeliest actions by a log, and plays no environment")
        policy, config, _ = from_state(path, state, encoder, imports=True)
        config = config.model_copy(update=reading)
        return judge(policy, config, data, find_encoder(config, encoder), state)
    if any(reading.values()):
        raise RunError(f"{', '.join(reading)} says how to read a log: give data as well")
    with checkpoint.unpacking(path):
        config = Config(**state["config"])
    recipe = Recipe(env or config.env, unpack(config.env_kwargs), config.wrappers)
    if env not in (None, config.env) and (config.env or not recipe.fits()):
        recipe.kwargs = {}  # They were meant for another environment.
    recipe.kwargs |= env_kwargs or {}
    with ExitStack() as stack:
        film = None if video is None else stack.enter_context(Film(Path(video).expanduser()))
        world = stack.enter_context(closing(make_copy(recipe, config.seed, 0, filmed=bool(film))))
        with checkpoint.unpacking(path):
            state = adapted(state, world, clipped=True)
        policy, _, statistics = from_state(path, state, encoder, imports=True)
        if isinstance(world, Simulator):
            if film:
                raise RunError("video does not work with a tensor environment")
            return play_together(
                policy.to(world.device), world, episodes, seed, deterministic, max_steps
            )
        played = CheckedEnv(world, View(policy.spaces))
        restore(world, statistics, frozen=True)
        watch = partial(film.shoot, world) if film else lambda: None
        return play(policy, played, episodes, seed, deterministic, max_steps, watch)
