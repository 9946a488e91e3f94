"""Signs that the ends of a log's episodes are not what its flags say."""

import warnings

import numpy as np

from fdiv_torch.data.raw import Raw

_SURE = 6  # Standard errors.
_LEAST_ENDS = 10


def reset_steps(raw: Raw, ends: np.ndarray, continued: np.ndarray) -> np.ndarray:
    """(N,) the extra steps that Gymnasium's vector environments take after each end.

    They pay 0 and go on from the last observation, which `continued` tells where it is known.
    """
    after, reward, copy = np.r_[False, ends[:-1]], raw.get("reward"), raw.get("copy")
    if copy is not None:
        after[1:] &= copy[1:] == copy[:-1]
    count, others = after.sum(), reward[~after]
    if count < 2 or reward[after].any() or not continued[:-1][after[1:]].all():
        return np.zeros_like(ends)
    # Where episodes begin with a reward of 0 by themselves, so does the very first.
    return after & bool((others == 0).mean() ** count < 0.01 and reward[0] != 0)


def sign_of_a_horizon(raw: Raw, ends: np.ndarray, limits: np.ndarray) -> str:
    """Why the rows at the time `limits` are true ends, or "" if they are like any others."""
    last = np.flatnonzero(limits[2:] & ~ends[1:-1] & ~ends[:-2]) + 2
    if len(last) < _LEAST_ENDS:
        return ""
    reward = raw.get("reward").astype(float)
    jump, before = reward[last] - reward[last - 1], reward[last - 1] - reward[last - 2]
    change, usual = jump - before, np.abs(before).mean()
    sure = abs(change.mean()) > _SURE * change.std() / len(last) ** 0.5
    if sure and np.abs(jump).mean() > 2 * usual:
        return "its rewards stand apart"
    obs = next(iter(raw.parts("obs").values())).values.reshape(len(raw), -1)
    if obs.shape[1] > 1000:
        return ""
    at, going = obs[last], ~ends[:, None]
    low = obs.min(0, where=going, initial=obs.max())
    high = obs.max(0, where=going, initial=obs.min())
    apart = (at > high).all(0) | (at < low).all(0)
    return "the observations show the time" if apart.any() else ""


def warn_of_late_flags(raw: Raw, ends: np.ndarray) -> None:
    """The jump of a reset belongs after a flagged row, not before it."""
    last = np.flatnonzero(ends[2:-1] & ~ends[1:-2] & ~ends[:-3])[:2000] + 2
    for role in ("truncated", "done", "terminated"):
        flag = raw.get(role)
        if flag is None or len(rows := last[flag[last]]) < _LEAST_ENDS:
            continue
        obs = next(iter(raw.parts("obs").values())).values
        around = [obs[rows + shift].reshape(len(rows), -1).astype(float) for shift in range(-2, 2)]
        before, into, after = np.abs(np.diff(around, axis=0)).mean(1).sum(1)
        if into > 3 * max(before, after):
            warnings.warn(
                f"the observations jump, as at a reset, just before each row that is {role} "
                f"({raw.columns[role,]}), and not after it: if those flags are one row late, move "
                "them up",
                stacklevel=2,
            )
