"""Which rows of a log a policy has learned from.

A run keeps a short hash of each row, or of each episode. It is so short that one made-up row in a
few thousand matches too, and holds far less than the row did.
"""

import numpy as np
import torch
from scipy.special import chdtr, pdtrc
from torch import Tensor

from fdiv_torch._math.trees import Obs
from fdiv_torch.learning.offline.rows import Rows
from fdiv_torch.learning.offline.units import row_hashes

_SPARE_BITS = 12  # Beyond those that number the rows.
_FEW = 0.02  # A share of rows, too small to bias an estimate.
_CHANCE = 1e-3  # That two independent logs are taken to share rows.


class Episodes:
    """Those of a log. `action` is (N,) numbers that stand for the same actions in any log."""

    def __init__(self, rows: Rows, action: Tensor) -> None:
        self._log, episode = rows.log, rows.episode.cpu().numpy()
        self._firsts = np.flatnonzero(np.diff(episode, prepend=-1))
        self._step = (np.arange(len(episode)) - self._firsts[episode]).astype(np.uint64)
        self._whole = self._hashes((rows.log.obs, action, rows.log.reward))

    def digest(self, learned: int | None = None) -> Tensor:
        """What a run keeps, sorted. With `learned`, in order, and as short as that many were."""
        bits = (learned or len(self._whole)).bit_length() + _SPARE_BITS
        short = torch.from_numpy((self._whole >> np.uint64(64 - bits)).astype(np.int64))
        return short if learned else short.sort().values

    def learned(self, digest: Tensor) -> np.ndarray | None:
        """Which of these are in another log's `digest`. None if some are, but it cannot say which.

        Rows of a few labels and a click recur in any log, and to leave out all that match would
        select them by their rewards. There only the counts can show that two logs share rows.
        """
        own = self.digest(len(digest)).numpy()
        ids, place = np.unique(np.r_[own, digest.numpy()], return_inverse=True)
        new, old = (np.bincount(x, minlength=len(ids)) for x in np.split(place, [len(own)]))
        place = place[: len(own)]
        matched = old[place] > 0
        by_chance = len(own) / 2**_SPARE_BITS
        if not matched.any() or pdtrc(matched.sum() - 1, by_chance) > _CHANCE:
            return np.zeros_like(matched)
        if self._share_of_common() <= _FEW or (new == old).all():
            return matched
        if matched.mean() <= _FEW or not _too_alike(new, old):
            return np.zeros_like(matched)
        if (new < old).any():
            return None
        copy = place.argsort(kind="stable").argsort() - (new.cumsum() - new)[place]
        return copy < old[place]

    def _hashes(self, columns: Obs) -> np.ndarray:
        return np.add.reduceat(row_hashes(columns) * (2 * self._step + 1), self._firsts)

    def _share_of_common(self) -> float:
        """Of episodes whose observations and whose rewards each occur in others too."""
        _, firsts, index = np.unique(self._whole, return_index=True, return_inverse=True)
        common = np.ones(len(firsts), bool)
        for part in map(self._hashes, (self._log.obs, self._log.reward)):
            _, kind, counts = np.unique(part[firsts], return_inverse=True, return_counts=True)
            common &= counts[kind] > 1
        return float(common[index].mean())


def _too_alike(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether two counts of each row agree better than two samples would, by Pearson's χ²."""
    total, share = new + old, new.sum() / (new + old).sum()
    freedom = (1 - 1 / total).sum()
    pairs = (new - share * total) ** 2 - (new * (1 - share) ** 2 + old * share**2)
    statistic = freedom + (pairs / total).sum() / (share * (1 - share))
    return chdtr(max(freedom - 1, 1), max(statistic, 0)) < _CHANCE
