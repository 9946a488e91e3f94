"""A run that learns from a log."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fdiv_torch.config.settings import Config
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.reading import Source, read_log
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import FDivergence
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.learning import OfflineLearner
from fdiv_torch.training.run import Run

_REPORTED = "held_out_td_error", "held_out_policy_loss", "effective_sample_size", "divergence"


def find_log(given: dict[str, Any], passed: Source | None, spaces: Any) -> tuple[Log, str]:
    """The log, and what a config should say so that it is found again from any folder."""
    where = given["data"]
    if passed is None and where == "custom":
        raise RunError("this run's data came from Python: pass it again, as train(data=...)")
    keys = "obs_columns", "action_columns", "reward_column", "action_kind"
    hints = Hints(**{key: given[key] for key in keys if key in given}, spaces=spaces or None)
    log, path = read_log(where if passed is None else passed, hints), Path(where).expanduser()
    return log, str(path.absolute()) if where != "custom" and path.exists() else where


class OfflineRun(Run):
    """It plays no environment, so it has no return to report."""

    clock = "updates"
    learner: OfflineLearner

    def __init__(
        self, config: Config, log: Log, div: FDivergence, encoder: EncoderFactory | None
    ) -> None:
        super().__init__(config, Policy(log.observation_space, log.action_space, config, encoder))
        assert config.updates is not None
        self.total, self._log, self.counts["updates"] = config.updates, log, 0
        with GlobalStream(config.seed + 1):
            self.learner = OfflineLearner(
                self.policy.net,
                log.batch,
                div,
                updates=config.updates,
                encode=self.policy.observations.encode,
                **self.settings,
            )

    def announcement(self) -> str:
        return f"this log:\n{self._log.description}"

    def gather(self, tick: Callable[[int], None]) -> None:
        tick(self.learner.due)

    def improve(self, data: None) -> dict[str, float]:
        metrics = self.learner.update(self.generator())
        self.counts["updates"] = int(self.learner.done)
        return metrics

    def summary(self) -> dict[str, Any]:
        metrics = {key: self.latest[key] for key in _REPORTED if key in self.latest}
        return super().summary() | metrics | {"log": self._log.facts}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"fingerprint": self._log.fingerprint}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._log.fingerprint:
            raise RunError(
                f"the data ({self.config.data}) has changed since this run began: give the log "
                "as it was, or start a new run with init_from"
            )
        super().load_state_dict(state)
