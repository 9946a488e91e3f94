"""What `read_log` takes and gives."""

from dataclasses import dataclass
from typing import Any, Literal

from gymnasium import Space

from fdiv_torch.transitions import Transitions

ActionKind = Literal["auto", "discrete", "continuous"]


@dataclass(frozen=True)
class Hints:
    """What the user says about a log. `spaces` come before any that the file declares."""

    obs_columns: tuple[str, ...] = ()
    action_columns: tuple[str, ...] = ()
    reward_column: str = ""
    action_kind: ActionKind = "auto"
    spaces: tuple[Space, Space] | None = None


@dataclass(frozen=True, eq=False)
class Log:
    """A log as it was understood.

    Attributes:
        batch: whole episodes in time order, each ending in `terminated` or in `truncated`.
            Observations are a tuple of the space's simple parts, and actions are as a policy
            gives them.
        description: for the user to read before training, with every guess in it.
        facts: the rows, episodes and mean return of the file, before any row is dropped.
        fingerprint: of `batch` and the spaces.
    """

    observation_space: Space
    action_space: Space
    batch: Transitions
    description: str
    facts: dict[str, Any]
    fingerprint: str
