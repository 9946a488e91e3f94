"""Each row with its successor."""

import numpy as np
import torch

from fdiv_torch._math.trees import in_parts
from fdiv_torch.data.endings import Endings
from fdiv_torch.data.raw import Flaw, Raw
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.transitions import Transitions

_BLOCK = 2**16  # Numbers moved at once.


def pair(raw: Raw, endings: Endings, actions: Actions) -> Transitions:
    """It uses up the arrays of `raw`. Rows without a successor are dropped."""
    kept, terminated, reward = ~endings.lost, endings.terminated, raw.get("reward")
    if not kept.any():
        raise Flaw("no row has a successor; add next_obs, or --one-step if each is an episode")
    if not reward[kept].any():
        why = "the only rewards, such as {}, are in last rows that have no successor"
        fix = "add next_obs, or set 'terminated' there"
        raw.refuse(raw.columns["reward",], reward != 0, f"{why}; {fix}")
    if not kept.all():
        raw.notes.append(f"Dropped {endings.lost.sum():,} rows, which have no successor.")
    truncated = endings.cuts & ~terminated
    truncated[:-1] |= endings.lost[1:] & ~terminated[:-1]

    def keep(values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(_compact(values, kept))

    action = in_parts(actions.encode, [keep(part.values) for part in raw.parts("action").values()])
    obs = [column.values for column in raw.parts("obs").values()]
    later = [column.values for column in raw.parts("next_obs").values()]
    later = later or [_below(values, terminated) for values in obs]
    return Transitions(
        obs=tuple(map(keep, obs)),
        action=action,
        reward=keep(reward.astype(np.result_type(reward, np.float32), copy=False)),
        next_obs=tuple(map(keep, later)),
        terminated=torch.from_numpy(terminated[kept]),
        truncated=torch.from_numpy(truncated[kept]),
    )


def _below(obs: np.ndarray, terminated: np.ndarray) -> np.ndarray:
    """The observation of the next row. A termination, where nothing follows, repeats its own."""
    later = np.concatenate([obs[1:], obs[-1:]])
    np.copyto(later, obs, where=terminated.reshape(-1, *[1] * (obs.ndim - 1)))
    return later


def _compact(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """`values[kept]`, moved up in place, as a copy would be the peak of memory."""
    if kept.all():
        return values
    size, filled = max(_BLOCK // values[0].size, 1), 0
    for start in range(0, len(values), size):
        block = values[start : start + size][kept[start : start + size]]
        values[filled : filled + len(block)] = block
        filled += len(block)
    return values[:filled]
