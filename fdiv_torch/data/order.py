"""Rows into the order of time, one episode after another."""

import numpy as np

from fdiv_torch.data.raw import Raw, listed


def arrange(raw: Raw) -> np.ndarray:
    """Sort `raw` by its labels and its clock. Returns where they say that an episode ends."""
    clock = next((role for role in ("step", "time") if raw.get(role) is not None), "")
    labels = [role for role in ("episode", "copy") if raw.get(role) is not None]
    # Without episode numbers a clock may start again, so it cannot sort the rows.
    _sort(raw, [clock, *labels] if clock and "episode" in labels else labels)
    ends = np.zeros(len(raw), bool)
    ends[-1] = True
    for role in labels:
        ends[:-1] |= raw.get(role)[1:] != raw.get(role)[:-1]
    flagged = np.zeros(len(raw), bool)
    for role in ("terminated", "truncated", "done", "start"):
        if (flag := raw.get(role)) is not None:
            last = np.r_[flag[1:], False] if role == "start" else flag
            if "episode" in labels:
                why = "an episode ends here, but its number goes on in a later row"
                raw.refuse(raw.columns[role,], last & ~ends, why)
            flagged |= last
    ends |= flagged
    if clock:
        _follow(raw, clock, ends, may_restart="episode" not in labels)
    return ends


def _sort(raw: Raw, roles: list[str]) -> None:
    """The last role counts most. Rows that tie keep their order."""
    if not roles:
        return
    order = np.lexsort([raw.get(role) for role in roles])
    if (order[1:] > order[:-1]).all():
        return
    for column in raw.columns.values():
        column.values = column.values[order]
    place, names = raw.place, (raw.columns[role,].names[0] for role in reversed(roles))
    raw.notes.append(f"The rows were sorted by {listed(names)}.")
    raw.place = lambda row: place(int(order[row]))


def _follow(raw: Raw, clock: str, ends: np.ndarray, may_restart: bool) -> None:
    """Refuse rows that repeat, go back or leave a gap. A clock that restarts adds to `ends`."""
    column = raw.columns[clock,]
    now, before = column.values[1:], column.values[:-1]
    if may_restart:
        ends[:-1] |= (now < before) & (now == column.values[0]) & (now == now.min(initial=1))
    inside = ~ends[:-1]
    back = inside & (now <= before if clock == "step" else now < before)
    why = "{} is no later than the row before it; sort the rows, and give each episode a number"
    raw.refuse(column, np.r_[False, back], why)
    if clock == "step" and inside.any() and not raw.parts("next_obs"):
        strides = now - before
        gap = inside & (strides > 1.5 * strides[inside].min())
        raw.refuse(column, np.r_[False, gap], "rows are missing before step {}")
