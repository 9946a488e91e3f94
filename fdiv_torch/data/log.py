"""What `read_log` takes and gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

from gymnasium import Space
from torch import Tensor

from fdiv_torch.config.settings import LOG_KEYS
from fdiv_torch.spaces.schema import Field, Schema
from fdiv_torch.transitions import Transitions

ActionKind = Literal["auto", "discrete", "continuous"]
VERSION = 4


@dataclass(frozen=True)
class Hints:
    """What the user says about a log. `spaces` come before any that the file declares.

    Attributes:
        spaces: of observations, and of actions unless those are to be guessed.
        schema: that of an earlier log, to code this one alike.
        version: of the rules of reading. A run that resumes must read its log as it did at first.
    """

    obs_columns: tuple[str, ...] = ()
    action_columns: tuple[str, ...] = ()
    reward_column: str = ""
    action_kind: ActionKind = "auto"
    categorical_columns: tuple[str, ...] = ()
    propensity_column: str = ""
    weight_column: str = ""
    unit_column: str = ""
    one_step: bool = False
    episode_column: str = ""
    time_column: str = ""
    decimal: str = ""
    date_order: str = ""
    spaces: tuple[Space, Space | None] | None = None
    schema: Schema | None = None
    version: int = VERSION

    @property
    def fields(self) -> dict[str, list[Field]]:
        """Those of `schema`, under their roles."""
        schema = self.schema or Schema()
        return {"obs": schema.observations, "action": schema.actions}

    @classmethod
    def of(cls, settings: Mapping[str, Any], **more: Any) -> Self:
        """From the settings of a run."""
        return cls(**{key: settings[key] for key in LOG_KEYS if key in settings}, **more)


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
        propensity: (N,) the probability of each row's action, if the log has it.
        unit: (N,) int64 ids from 0 up, equal for rows that are not independent, if it has those.
        cut_early: whether the last row before each time limit was dropped.
        no_estimate: why the rows cannot support an estimate, if reading showed that.
    """

    observation_space: Space
    action_space: Space
    batch: Transitions
    description: str
    facts: dict[str, Any]
    fingerprint: str
    schema: Schema
    propensity: Tensor | None
    unit: Tensor | None
    cut_early: bool
    no_estimate: str
