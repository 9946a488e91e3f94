"""What the episodes and the `info` of a rollout say, as metrics."""

import math
import warnings
from collections import deque
from statistics import fmean
from typing import Any

import numpy as np

from fdiv_torch.deploy.episodes import success_rate
from fdiv_torch.training.rollout import Episode, Rollout

WINDOW = 20  # Episodes.
_STALE = 10  # How many times as long as they took the window's episodes count as recent.


class EpisodeStatistics:
    """Means over the last episodes of `copies` environments, and of `info_keys` over a batch."""

    def __init__(self, copies: int, info_keys: tuple[str, ...]) -> None:
        self._copies, self._keys = copies, info_keys
        self.recent: deque[Episode] = deque(maxlen=WINDOW)
        self._steps_since = 0  # Since a batch last had the end of an episode.
        self._unseen = set(info_keys)

    def metrics(self, rollout: Rollout) -> dict[str, float]:
        """Take in a rollout."""
        recent, metrics = self.recent, {"mean_reward": float(rollout.batch.reward.mean())}
        recent.extend(rollout.episodes)
        self._steps_since = 0 if rollout.episodes else self._steps_since + len(rollout.batch)
        if recent and self._steps_since > _STALE * self._copies * max(e.length for e in recent):
            recent.clear()
        if recent:
            totals, lengths, successes = zip(*recent, strict=True)
            metrics |= {"mean_return": fmean(totals), "mean_length": fmean(lengths)}
            metrics |= success_rate(successes)
        for key, values in zip(self._keys, rollout.info.T[1:], strict=True):
            if len(given := values[~np.isnan(values)]):
                metrics[f"info_{key}"] = float(given.mean())
                self._unseen.discard(key)
        return metrics

    def warn_of_unseen_keys(self) -> None:
        """At the end of a run."""
        if self._unseen:
            unseen = ", ".join(sorted(self._unseen))
            warnings.warn(f"info_keys: the environment's info never had {unseen}", stacklevel=2)

    def state_dict(self) -> dict[str, Any]:
        return {"recent": [e[:2] if math.isnan(e.success) else (*e,) for e in self.recent]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.recent.extend(Episode(*episode) for episode in state["recent"])
