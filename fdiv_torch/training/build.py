"""From settings and Python objects to a run: new, warm-started or restored."""

from contextlib import ExitStack, closing, suppress
from os import PathLike
from typing import Any, NamedTuple

from gymnasium import Env, Space

from fdiv_torch.config.defaults import beyond_the_default_learner
from fdiv_torch.config.literals import unpack
from fdiv_torch.config.settings import Config, is_offline
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.reading import Source
from fdiv_torch.deploy.adapt_spaces import adapted
from fdiv_torch.deploy.networks import EncoderFactory, find_encoder
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import AlphaDivergence, FDivergence, JensenShannon
from fdiv_torch.envs.copies import make_copy
from fdiv_torch.envs.making import EnvFactory, Recipe
from fdiv_torch.envs.tensors import Simulator
from fdiv_torch.envs.vector import FirstOfVector
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint
from fdiv_torch.records.folder import RunFolder
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import narrowed, rebuild, require_same
from fdiv_torch.training.limits import MAX_COPIES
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


class _Origin:
    """What a run goes on from: its own checkpoint, another run's networks, or nothing.

    Attributes:
        settings: those given, with what the earlier run adds to them.
        config: of a run that resumes.
    """

    def __init__(self, given: dict[str, Any], folder: RunFolder) -> None:
        self.settings, self.stored, self._folder = given, folder.stored, folder
        self.config: Config | None = None
        self.warm: WarmStart | None = None
        if self.stored is not None:
            with checkpoint.unpacking(folder.path / checkpoint.NAME):
                before, counts = Config(**self.stored["config"]), dict(self.stored["counts"])
            self.config = resumed_config(before, given, counts)
            self.settings = dict(self.config)
        elif given.get("init_from"):
            self.warm = WarmStart(given["init_from"])
            self.settings = self.warm.settings(given)

    @property
    def state(self) -> dict[str, Any]:
        """The earlier checkpoint, which is empty if there is none."""
        return self.warm.state if self.warm else self.stored or {}

    @property
    def spaces(self) -> tuple[Space, ...]:
        """Those of the earlier policy, if there is one."""
        return tuple(map(rebuild, self.state.get("spaces", ())))

    @property
    def schema(self) -> Schema:
        """The columns of the earlier policy."""
        return Schema.rebuild(self.state.get("schema"))

    def fit_to(self, env: Env) -> None:
        """Move the earlier policy to the spaces of `env`, or refuse those."""
        if self.warm:
            self.warm.state = adapted(self.warm.state, env)
        elif self.stored:
            require_same(env, self.stored["spaces"], self.settings["policy_keys"])

    def load_into(self, run: Run) -> None:
        """Give a run what was learned before."""
        if self.warm:
            self.warm.apply(run)
        elif self.stored:
            with checkpoint.unpacking(self._folder.path / checkpoint.NAME):
                run.load(self._folder.path, self.stored)


def build_run(
    given: dict[str, Any], objects: Objects, folder: RunFolder, stack: ExitStack
) -> tuple[Run, Recipe]:
    """The run, whose environments `stack` will close, and how to make another of those."""
    origin = _Origin(given, folder)
    settings = origin.settings
    require_device(settings.get("device", "cpu"))
    source = objects.env or settings.get("env", "")
    recipe = Recipe(source, unpack(settings.get("env_kwargs", {})), settings.get("wrappers", ()))
    if is_offline(settings):
        return _offline_run(origin, objects, recipe), recipe
    return _online_run(origin, objects, recipe, stack), recipe


def _online_run(origin: _Origin, objects: Objects, recipe: Recipe, stack: ExitStack) -> Run:
    settings = origin.settings
    holding = stack.enter_context(ExitStack())
    env = holding.enter_context(closing(make_copy(recipe, settings.get("seed", 0), 0)))
    origin.fit_to(env)
    if isinstance(env, FirstOfVector):
        settings = _with_vector(settings, env.vector_env.num_envs)
    elif isinstance(env, Simulator):
        settings = {"device": str(env.device)} | _with_vector(settings, env.count)
        if not env.takes_arrays and settings.get("model", "auto") == "auto":
            settings["model"] = "mlp"
    elif settings.get("num_envs", 1) > MAX_COPIES:
        raise RunError(f"num_envs is past the limit of {MAX_COPIES:,}: use a vector environment")
    seen = narrowed(env.observation_space, settings.get("policy_keys", ()))
    observations, actions = origin.spaces or (seen, env.action_space)
    config = origin.config or new_config(settings, observations, actions)
    if isinstance(env, Simulator) and (other := _unfit_for_tensors(config)):
        if not env.takes_arrays:
            raise RunError(f"{other} does not work with a tensor environment: leave it out")
        env = FirstOfVector(env.envs, owned=False)
    if min(config.workers, config.num_envs) > 1:
        holding.close()  # The workers make their own.
    div, encoder = objects.resolved(config)
    policy, log = Policy(observations, actions, config, encoder, origin.schema), None
    if config.data and not origin.stored:
        log, where = find_log(settings, objects.data, spaces=policy.spaces)
        config = config.model_copy(update={"data": where})
    kind = ReplayRun if config.method == "replay" else OnlineRun
    run = kind(config, policy, recipe, env, div, encoder, stack)
    origin.load_into(run)
    if isinstance(run, ReplayRun) and log is not None:
        run.start_from(log)
    return run


def _offline_run(origin: _Origin, objects: Objects, recipe: Recipe) -> Run:
    settings = origin.settings
    evaluable = recipe.source or objects.eval_env or settings.get("eval_env")
    if settings.get("eval_every") and not evaluable:
        raise RunError("eval_every measures returns, which a log cannot: give env as well")
    version = origin.stored.get("reading", 2) if origin.stored else Hints.version
    log, where = _log_for(origin, objects.data, recipe, version)
    spaces = log.observation_space, log.action_space
    config = origin.config or new_config(settings, *spaces, len(log.batch))
    config = config.model_copy(update={"data": where})
    run = OfflineRun(config, log, version, *objects.resolved(config))
    origin.load_into(run)
    return run


def _log_for(origin: _Origin, data: Source | None, recipe: Recipe, version: int) -> tuple[Log, str]:
    """`find_log`, in the spaces of the earlier policy, or else of any environment."""
    settings, warm, spaces = origin.settings, origin.warm, None
    if recipe.source:
        with closing(make_copy(recipe, settings.get("seed", 0), 0)) as env:
            origin.fit_to(env)
            spaces = env.observation_space, env.action_space
    elif warm and is_offline(warm.state["config"]) and origin.schema.plain:
        with suppress(RunError):  # A newer log may show more than the old spaces hold.
            log, where = find_log(settings, data)
            if log.schema.plain:
                warm.state = adapted(warm.state, log)
                return log, where
    if origin.state:
        return find_log(settings, data, spaces=origin.spaces, schema=origin.schema, version=version)
    return find_log(settings, data, spaces=spaces)


def _unfit_for_tensors(config: Config) -> str:
    own = "memory" if config.memory else "gamma = 1" if config.gamma == 1 else ""
    return beyond_the_default_learner(config) or own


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
