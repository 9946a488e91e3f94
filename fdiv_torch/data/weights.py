"""Rows that stand for many."""

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.data.raw import Flaw
from fdiv_torch.transitions import Transitions

_MOST_ROWS = 1_000_000  # More would narrow an interval further, but cost too much.


def weighted_rows(batch: Transitions, given: np.ndarray, notes: list) -> tuple[Tensor, Tensor, str]:
    """The rows to learn from, their weights, and why no estimate holds.

    Whole weights on a table of totals are counts, and each row is repeated that often. Any others
    are sampling weights, which make no row worth more evidence than one.
    """
    every, weight = torch.arange(len(batch)), torch.from_numpy(given).double()
    notes.append("The weights were taken for shares of the population.")
    assert batch.terminated is not None
    if not batch.terminated.all():
        if not weight.all():
            raise Flaw("a row of an episode cannot have weight 0; leave the episode out")
        return every, weight, ""
    columns = [x.reshape(len(batch), -1).double().numpy() for x in (*batch.obs, batch.action)]
    pairs = len(np.unique(np.hstack(columns), axis=0))
    rows = len(np.unique(np.hstack([*columns, batch.reward.double().numpy()[:, None]]), axis=0))
    states = len(np.unique(np.hstack(columns[:-1]), axis=0))
    outcomes = len(batch.reward.unique())
    totals = 2 * states <= len(batch) < 1.5 * rows and (pairs == rows or 2 * outcomes <= rows)
    if (weight % 1).any() or not totals:
        kept = every[weight > 0]
        return kept, weight[kept], ""
    copies = (weight * min(_MOST_ROWS / float(weight.sum()), 1)).ceil().long()
    kept = every.repeat_interleave(copies)
    averaged = pairs == rows and outcomes > 2 and float(weight.max()) > 1
    why = "the rewards look like averages, which hide their noise; give a row for each reward"
    notes[-1] = "The weights were taken for counts of rows."
    return kept, (weight / copies)[kept], why * averaged
