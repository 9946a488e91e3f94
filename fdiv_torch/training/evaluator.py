"""Evaluation during training, and the best policy so far."""

import warnings
from contextlib import ExitStack, closing
from typing import Any

from gymnasium import Env

from fdiv_torch.config.literals import unpack
from fdiv_torch.deploy.episodes import play, play_together
from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.envs.copies import make_copy
from fdiv_torch.envs.making import EnvFactory, Recipe
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.tensors import Simulator
from fdiv_torch.envs.vector import FirstOfVector
from fdiv_torch.envs.wrappers import restore
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint
from fdiv_torch.records.folder import RunFolder
from fdiv_torch.spaces.structure import describe_both, require_same
from fdiv_torch.training.online import OnlineRun
from fdiv_torch.training.run import Run


class Evaluator:
    """Plays the likeliest actions every `eval_every` steps and at the end, from the same starts.

    Given an environment of its own, it leaves the run's numbers as they would be without it.
    That environment is made from `own` or else by `recipe`, and lasts until `stack` closes.
    """

    def __init__(
        self,
        run: Run,
        recipe: Recipe,
        own: str | EnvFactory | None,
        folder: RunFolder,
        stack: ExitStack,
    ) -> None:
        self._run, self._folder, self._evaluated_at = run, folder, run.done
        self._best: dict[str, Any] = {}
        if folder.stored is not None and (path := folder.path / checkpoint.BEST).exists():
            state = checkpoint.load(path)
            with checkpoint.unpacking(path):
                self._best = state["best"]
        self._env: CheckedEnv | Simulator | None = None
        config = run.config
        own, kwargs = own or config.eval_env, unpack(config.eval_env_kwargs)
        shared = isinstance(run, OnlineRun) and isinstance(run.env, Simulator)
        if shared and kwargs and not own:
            raise RunError("a tensor environment is made only once: eval_env_kwargs needs eval_env")
        if own or kwargs:
            kwargs = kwargs if own else recipe.kwargs | kwargs
            apart = Recipe(own or recipe.source, kwargs, recipe.wrappers)
            env = stack.enter_context(closing(make_copy(apart, config.seed, config.num_envs)))
            require_same(env, describe_both(*run.policy.spaces), config.policy_keys)
        elif config.eval_every:
            env = run.env if isinstance(run, OnlineRun) and shared else self._another(recipe, stack)
        else:
            return
        self._env = env if isinstance(env, Simulator) else CheckedEnv(env, View(run.policy.spaces))

    def metrics(self, last: bool = False) -> dict[str, float]:
        """Evaluate if that is due, or if this is the `last` iteration. Return metrics to log."""
        run, env, every = self._run, self._env, self._run.config.eval_every
        due = last or (every and run.done // every > self._evaluated_at // every)
        if env is None or not due or "eval_return" in run.latest:
            return {}
        self._evaluated_at = run.done
        bare, seed = env if isinstance(env, Simulator) else env.env, run.config.seed + 1
        if isinstance(run, OnlineRun) and _is_shared(bare, run.env):
            run.restart()
        else:
            restore(bare, run.statistics, frozen=True)
        if isinstance(env, Simulator):
            result = play_together(run.policy, env, run.config.eval_episodes, seed)
        else:
            result = play(run.policy, env, run.config.eval_episodes, seed)
        if result["mean_return"] >= self._best.get("best_return", result["mean_return"]):
            best = {"best_return": result["mean_return"], "best_step": run.done}
            checkpoint.save(
                self._folder.path / checkpoint.BEST, run.policy_state() | {"best": best}
            )
            self._best = best
        names = {"mean_return": "return", "mean_length": "length", "success_rate": "success_rate"}
        return {f"eval_{name}": result[key] for key, name in names.items() if key in result}

    def summary(self) -> dict[str, Any]:
        """The best policy's return and step, if there is one."""
        return self._best

    def _another(self, recipe: Recipe, stack: ExitStack) -> Env:
        """One more copy of the environment or, if there can be no other, the run's own."""
        run, config = self._run, self._run.config
        try:
            return stack.enter_context(closing(make_copy(recipe, config.seed, config.num_envs)))
        except Exception as error:
            if not isinstance(run, OnlineRun):
                raise
            if config.num_envs > 1 and not isinstance(run.env, FirstOfVector):
                raise RunError(
                    f"eval_every needs one more environment, which failed: {error!r}; give "
                    "eval_env, or set num_envs = 1 to evaluate in the one that trains"
                ) from error
            warnings.warn(
                "there is no second environment, so each evaluation takes over the one that "
                f"trains, and cuts its episodes short; eval_env avoids that ({error!s:.200})",
                stacklevel=2,
            )
            return run.env


def _is_shared(env: Env, training: Env) -> bool:
    """The user may give one tensor environment for both jobs."""
    if isinstance(env, Simulator) and isinstance(training, Simulator):
        return env.envs is training.envs
    return env is training
