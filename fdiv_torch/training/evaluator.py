"""Evaluation during training, and the best policy so far."""

from typing import Any

from fdiv_torch.deploy.episodes import play
from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.envs.copies import make_copy
from fdiv_torch.envs.making import Recipe
from fdiv_torch.records import checkpoint
from fdiv_torch.records.folder import RunFolder
from fdiv_torch.training.run import Run


class Evaluator:
    """Plays the likeliest actions every `eval_every` steps and at the end, from the same starts.

    It shares no environment and no random stream with the run, whose numbers so stay as they are.
    """

    def __init__(self, run: Run, recipe: Recipe, folder: RunFolder) -> None:
        self._run, self._folder, self._evaluated_at = run, folder, run.done
        self._best: dict[str, Any] = {}
        if folder.stored is not None and (path := folder.path / checkpoint.BEST).exists():
            state = checkpoint.load(path)
            with checkpoint.unpacking(path):
                self._best = state["best"]
        self._env = None
        if run.config.eval_every:
            self._env = CheckedEnv(make_copy(recipe, run.config.seed, run.config.num_envs))

    def metrics(self) -> dict[str, float]:
        """Evaluate if that is due, and return metrics to log."""
        run, env, every = self._run, self._env, self._run.config.eval_every
        if env is None or (
            run.done // every == self._evaluated_at // every and run.done < run.total
        ):
            return {}
        self._evaluated_at = run.done
        env.restore(run.statistics, frozen=True)
        result = play(run.policy, env, run.config.eval_episodes, run.config.seed + 1)
        if result["mean_return"] >= self._best.get("best_return", result["mean_return"]):
            best = {"best_return": result["mean_return"], "best_step": run.done}
            checkpoint.save(
                self._folder.path / checkpoint.BEST, run.policy_state() | {"best": best}
            )
            self._best = best
        return {"eval_return": result["mean_return"], "eval_length": result["mean_length"]}

    def summary(self) -> dict[str, Any]:
        """The best policy's return and step, if there is one."""
        return self._best

    def close(self) -> None:
        if self._env is not None:
            self._env.env.close()
