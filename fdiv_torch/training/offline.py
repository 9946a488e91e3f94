"""A run that learns from a log."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fdiv_torch.config.settings import Config
from fdiv_torch.data.log import Hints, Log
from fdiv_torch.data.reading import Source, read_log
from fdiv_torch.deploy.estimation import episodes_of, findings, learner_for
from fdiv_torch.deploy.networks import EncoderFactory
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.divergences import FDivergence
from fdiv_torch.errors import RunError
from fdiv_torch.learning import OfflineLearner
from fdiv_torch.learning.offline.learner import REPORTED
from fdiv_torch.training.run import Run


def find_log(given: dict[str, Any], passed: Source | None, **hints: Any) -> tuple[Log, str]:
    """The log, and what a config should say so that it is found again from any folder."""
    where = given["data"]
    if passed is None and where == "custom":
        raise RunError("this run's data came from Python: pass it again, as train(data=...)")
    log = read_log(where if passed is None else passed, Hints.of(given, **hints))
    path = Path(where).expanduser()
    return log, str(path.absolute()) if where != "custom" and path.exists() else where


class OfflineRun(Run):
    """It plays no environment, so it has no return to report. `version` is that of `Hints`."""

    clock = "updates"
    learner: OfflineLearner

    def __init__(
        self,
        config: Config,
        log: Log,
        version: int,
        div: FDivergence,
        encoder: EncoderFactory | None,
    ) -> None:
        spaces = log.observation_space, log.action_space
        super().__init__(config, Policy(*spaces, config, encoder, log.schema))
        assert config.updates is not None
        self.total, self._log, self.counts["updates"] = config.updates, log, 0
        self.learner, self._version = learner_for(self.policy, log, config, div), version
        episodes = episodes_of(self.learner, self.policy)
        self._learned = episodes and episodes.digest()

    def announcement(self) -> str:
        return f"this log:\n{self._log.description}"

    def gather(self, tick: Callable[[int], None]) -> None:
        tick(self.learner.due)

    def improve(self, data: None) -> dict[str, float]:
        metrics = self.learner.update(self.generator())
        self.counts["updates"] = int(self.learner.done)
        return metrics

    def conclude(self, folder: Path) -> dict[str, Any]:
        from fdiv_torch.reports.pages import write_report  # Matplotlib is slow to load.

        metrics = {
            k: self.latest[k] for k in REPORTED if not math.isnan(self.latest.get(k, math.nan))
        }
        found = findings(self.learner, self.policy, self._log)
        write_report(folder, self.policy, self._log, found, self.learner.algorithm.rows.notes)
        return super().conclude(folder) | metrics | {"log": self._log.facts} | found

    def policy_state(self) -> dict[str, Any]:
        return super().policy_state() | {
            "fingerprint": self._log.fingerprint,
            "learned": self._learned,
            "reading": self._version,
        }

    def load(self, folder: Path, state: dict[str, Any]) -> None:
        if state["fingerprint"] != self._log.fingerprint:
            raise RunError(
                f"the data ({self.config.data}) has changed since this run began: give the log "
                "as it was, or start a new run with init_from"
            )
        super().load(folder, state)
