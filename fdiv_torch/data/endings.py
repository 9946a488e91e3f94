"""Where episodes end, and whether each end is a termination."""

from dataclasses import dataclass

import numpy as np

from fdiv_torch.data import oddities
from fdiv_torch.data.log import Hints
from fdiv_torch.data.order import arrange
from fdiv_torch.data.raw import Raw

_BLOCK = 2**16  # Numbers compared at once.


@dataclass(frozen=True)
class Endings:
    """(N,) flags.

    Attributes:
        ends: the last row of each episode.
        terminated: those after which nothing follows.
        cuts: the ends, and any other row that the next one does not continue.
        lost: the rows whose successor is not in the log.
    """

    ends: np.ndarray
    terminated: np.ndarray
    cuts: np.ndarray
    lost: np.ndarray


def find_endings(raw: Raw, hints: Hints) -> Endings:
    """It also puts the rows of `raw` in order."""
    if hints.one_step:
        every = np.ones(len(raw), bool)
        return Endings(every, every, every, ~every)
    done, terminated = raw.columns.get(("done",)), raw.get("terminated")
    if done and done.names[0].lower() == "episode_terminals" and terminated is not None:
        terminated &= done.values  # d3rlpy 1 may set terminals on the row before the end as well.
    ends = arrange(raw)
    terminated = _terminations(raw, ends)
    continued = _continued(raw)
    resets = oddities.reset_steps(raw, ends, continued) & (hints.version > 2)
    if resets.any():
        raw.notes.append(f"Left out {resets.sum():,} rows that only reset a vector environment.")
    oddities.warn_of_late_flags(raw, ends)
    if not raw.parts("next_obs"):
        sign = hints.version > 2 and oddities.sign_of_a_horizon(raw, ends, ends & ~terminated)
        if sign:
            terminated = terminated | ends
            raw.notes.append(f"The time limit was taken for each episode's true end, as {sign}.")
        if not ends[:-1].any():
            raw.notes.append(
                "No episode ends before the last row, so each row was taken to lead to the next. "
                "If each row is a decision of its own, give --one-step; else --episode-column, or "
                "a column 'terminated' or 'truncated'."
            )
        return Endings(ends, terminated, ends, (ends & ~terminated) | resets)
    limits = (ends & ~terminated)[:-1]
    lost = resets
    if not resets.any() and limits.sum() > 1 and continued[:-1][limits].all() and not ends.all():
        lost[:-1] = limits
        raw.notes.append("At every time limit, next_obs is that of a reset; it was not used.")
    cuts = ends | ~continued
    if breaks := (cuts & ~ends).sum():
        first = raw.place(int((cuts & ~ends).argmax()))
        raw.notes.append(
            f"In {breaks:,} rows, from {first}, next_obs is not the obs of the next row. The log "
            "was cut there as at a time limit; if rows are shuffled or missing, returns are wrong."
        )
    return Endings(cuts if raw.get("episode") is None else ends, terminated, cuts, lost)


def _terminations(raw: Raw, ends: np.ndarray) -> np.ndarray:
    terminated, truncated, done = map(raw.get, ("terminated", "truncated", "done"))
    if truncated is not None:
        if terminated is None:
            return np.zeros_like(ends) if done is None else done & ~truncated
        return terminated
    lasts = np.flatnonzero(ends)
    lengths = np.diff(lasts, prepend=-1)
    longest = lengths.max()
    full = lasts[lengths == longest]
    # A time limit piles episodes up at one length, which chance seldom does.
    limited = longest > 1 and len(full) > max(1, 2 * (lengths == longest - 1).sum())
    if terminated is not None:
        if limited and done is None and terminated[full].all():
            raw.notes.append(
                f"{len(full):,} episodes terminate at the greatest length, {longest:,} rows. "
                "If that is a time limit, mark them in a column 'truncated' instead."
            )
        return terminated
    terminated = ends.copy() if done is None else done.copy()
    if done is None and (longest > 1 or len(ends) == 1):
        terminated[-1] = False  # The recording may just have stopped.
    if not terminated.any():
        return terminated
    assumed = "each was taken for a termination, as their lengths show no time limit"
    if limited:
        terminated[full] = False
        assumed = (
            f"the {len(full):,} of the greatest length, {longest:,} rows, were taken for time "
            "limits, and any others for terminations"
        )
    raw.notes.append(
        f"The log does not say why episodes end: {assumed}. Columns 'terminated' and 'truncated' "
        "would settle it."
    )
    return terminated


def _continued(raw: Raw) -> np.ndarray:
    """Whether each row's next_obs is the obs of the row below, but for rounding."""
    same = np.ones(len(raw), bool)
    for path, column in raw.parts("next_obs").items():
        said = column.values.reshape(len(raw), -1)[:-1]
        seen = raw.parts("obs")[path].values.reshape(len(raw), -1)[1:]
        size = max(_BLOCK // seen.shape[1], 1)
        for start in range(0, len(seen), size):
            rows = slice(start, start + size)
            equal = said[rows] == seen[rows]
            if said.dtype.kind == "f":
                equal |= abs(said[rows] - seen[rows]) <= 1e-6 * abs(seen[rows])
            same[:-1][rows] &= equal.all(1)
    return same
