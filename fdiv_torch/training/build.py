"""From settings and Python objects to a run: new, warm-started or restored."""

from contextlib import ExitStack, closing, suppress
from os import PathLike
from typing import Any, NamedTuple

from gymnasium import Env

from fdiv_torch.config.literals import unpack
from fdiv_torch.config.settings import Config, is_offline
from fdiv_torch.data.reading import Source
from fdiv_torch.deploy.adapt_spaces import adapted
from fdiv_torch.deploy.networks import EncoderFactory, find_encoder
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import AlphaDivergence, FDivergence, JensenShannon
from fdiv_torch.envs.copies import make_copy
from fdiv_torch.envs.making import EnvFactory, Recipe
from fdiv_torch.envs.vector import FirstOfVector
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint
from fdiv_torch.records.folder import RunFolder
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import rebuild, require_same
from fdiv_torch.training.offline import OfflineRun, find_log
from fdiv_torch.training.online import OnlineRun
from fdiv_torch.training.replay import ReplayRun
from fdiv_torch.training.resolve_config import new_config, require_device, resumed_config
from fdiv_torch.training.run import Run
from fdiv_torch.training.warm_start import WarmStart


class Objects(NamedTuple):
    """The arguments of `train` that may be Python objects, which no config can hold."""

    env: str | EnvFactory | None
    divergence: str | FDivergence | None
    encoder: str | EncoderFactory | None
    data: Source | None
    eval_env: str | EnvFactory | None

    def as_settings(self) -> dict[str, Any]:
        """What a config can record of them."""
        marks = {
            "env": "",
            "eval_env": "",
            "divergence": "custom",
            "encoder": "custom",
            "data": "custom",
        }
        given = {key: value for key in marks if (value := getattr(self, key)) is not None}
        settings = {k: v if isinstance(v, str | PathLike) else marks[k] for k, v in given.items()}
        if type(self.divergence) is AlphaDivergence:
            return settings | {"divergence": "alpha", "alpha": self.divergence.alpha}
        return settings

    def resolved(self, config: Config) -> tuple[FDivergence, EncoderFactory | None]:
        """The divergence and the encoder of a run."""
        return _divergence(config, self.divergence), find_encoder(config, self.encoder)


def build_run(
    given: dict[str, Any], objects: Objects, folder: RunFolder, stack: ExitStack
) -> tuple[Run, Recipe]:
    """The run, whose environments `stack` will close, and how to make another of those."""
    config, stored, warm = None, folder.stored, None
    if stored is not None:
        with checkpoint.unpacking(folder.path / checkpoint.NAME):
            before, counts = Config(**stored["config"]), dict(stored["counts"])
        config = resumed_config(before, given, counts)
        given = dict(config)
    elif given.get("init_from"):
        warm = WarmStart(given["init_from"])
        given = warm.settings(given)
    require_device(given.get("device", "cpu"))
    source = objects.env or given.get("env", "")
    recipe = Recipe(source, unpack(given.get("env_kwargs", {})), given.get("wrappers", ()))

    def made() -> Env:
        """The first copy, which must suit what was learned before."""
        with ExitStack() as checking:
            env = checking.enter_context(closing(make_copy(recipe, given.get("seed", 0), 0)))
            if warm:
                warm.state = adapted(warm.state, env)
            elif stored:
                require_same(env, stored["spaces"])
            checking.pop_all()
        return env

    run: Run
    if is_offline(given):
        hints: dict[str, Any] = {"version": stored.get("reading", 2) if stored else 3}
        if source:
            with closing(made()) as env:
                hints["spaces"] = env.observation_space, env.action_space
        elif given.get("eval_every") and not (objects.eval_env or given.get("eval_env")):
            raise RunError("eval_every measures returns, which a log cannot: give env as well")
        found = None
        if warm and not source and is_offline(warm.state["config"]):
            with suppress(RunError):  # A newer log may show more than the old spaces hold.
                wider = find_log(given, objects.data)
                if _schema(warm.state).plain and wider[0].schema.plain:
                    warm.state, found = adapted(warm.state, wider[0]), wider
        if earlier := stored or (warm and warm.state):
            hints |= {"spaces": tuple(map(rebuild, earlier["spaces"])), "schema": _schema(earlier)}
        log, where = found or find_log(given, objects.data, **hints)
        config = config or new_config(
            given, log.observation_space, log.action_space, len(log.batch)
        )
        config = config.model_copy(update={"data": where})
        run = OfflineRun(config, log, hints["version"], *objects.resolved(config))
    else:
        with ExitStack() as probing:
            env = probing.enter_context(closing(made()))
            if isinstance(env, FirstOfVector):
                given = _with_vector(given, env.vector_env.num_envs)
            observations, actions = env.observation_space, env.action_space
            if earlier := stored or (warm and warm.state):
                observations, actions = map(rebuild, earlier["spaces"])
            config = config or new_config(given, observations, actions)
            if min(config.workers, config.num_envs) > 1:
                probing.close()  # The workers make their own.
            stack.push(probing.pop_all())
        div, encoder = objects.resolved(config)
        policy = Policy(observations, actions, config, encoder, _schema(earlier or {}))
        if config.data and not stored:
            log, where = find_log(given, objects.data, spaces=policy.spaces)
            config = config.model_copy(update={"data": where})
        kind = ReplayRun if config.method == "replay" else OnlineRun
        run = kind(config, policy, recipe, env, div, encoder, stack)
    if stored is not None:
        with checkpoint.unpacking(folder.path / checkpoint.NAME):
            run.load(folder.path, stored)
    elif warm is not None:
        warm.apply(run)
    if isinstance(run, ReplayRun) and config.data and not stored:
        run.start_from(log)
    return run, recipe


def _schema(state: dict[str, Any]) -> Schema:
    return Schema.rebuild(state.get("schema"))


def _with_vector(given: dict[str, Any], count: int) -> dict[str, Any]:
    """The settings, with the number of environments that a vector environment has."""
    if given.get("num_envs", count) != count or given.get("workers", 1) != 1:
        raise RunError(
            f"the vector environment has {count} environments, and steps them itself: num_envs "
            f"must be {count} or left out, and workers 1"
        )
    return given | {"num_envs": count}


def _divergence(config: Config, custom: object) -> FDivergence:
    if config.divergence == "alpha":
        return AlphaDivergence(config.alpha)
    if config.divergence == "jensen_shannon":
        return JensenShannon()
    if not isinstance(custom, FDivergence):
        raise RunError("divergence is custom: pass it from Python, as train(..., divergence=...)")
    return custom
