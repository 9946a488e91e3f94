"""The columns of a table that a policy learned from, and the features that they become."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

import torch
from torch import Tensor

MISSING = -(2.0**100)  # The code of an empty cell. Unlike NaN it equals itself, in any precision.
_YEAR = 365.2425


@dataclass(frozen=True)
class Field:
    """One column, whose cells have a number each as their code.

    Attributes:
        kind: a "date" is coded in days since 1970. "both" is a number whose values are categories
            too. A "list" is an action that is a number, but only ever one of `labels`.
        labels: of the categories, in order.
        indexed: whether a category's code is its place among the labels. Else it is its own code.
        gaps: whether the log had empty cells, or `gap_codes` that stand for those.
        fill: takes the place of an empty number.
        form: the decimal mark, or the order of day and month, that the log's text had.
    """

    name: str
    kind: Literal["number", "date", "category", "both", "list"] = "number"
    labels: list[Any] = field(default_factory=list)
    indexed: bool = False
    gaps: bool = False
    gap_codes: list[float] = field(default_factory=list)
    fill: float = 0.0
    form: str = field(default="", compare=False)

    @property
    def codes(self) -> list[Any]:
        """Of the labels."""
        return [*range(len(self.labels))] if self.indexed else self.labels


@dataclass(frozen=True)
class Schema:
    """A field for each number of a flat observation, and of a flat action. Others have none."""

    observations: list[Field] = field(default_factory=list)
    actions: list[Field] = field(default_factory=list)

    @property
    def plain(self) -> bool:
        """Whether the observations are numbers that need no encoding."""
        return all(column.kind == "number" and not column.gaps for column in self.observations)

    def describe(self) -> dict[str, Any]:
        """As plain data, which a checkpoint can hold."""
        return asdict(self)

    @classmethod
    def rebuild(cls, data: dict[str, Any] | None) -> Self:
        """The inverse of `describe`."""
        return cls(**{key: [Field(**f) for f in fields] for key, fields in (data or {}).items()})


class Features:
    """(N, fields) codes to (N, size) numbers. Exported models run the same code.

    A number stays as it is, with a flag beside it if it has gaps. A category is one-hot, and all
    zeros if unknown. A date adds its weekday, and its place in the year and in the day.
    """

    def __init__(self, fields: list[Field]) -> None:
        def places(*kinds: str) -> Tensor:
            found = [place for place, column in enumerate(fields) if column.kind in kinds]
            return torch.tensor(found, dtype=torch.long)

        self._numbers, self._dates = places("number", "both", "date"), places("date")
        self._gaps = torch.tensor([column.gaps for column in fields]).nonzero()[:, 0]
        self._fill = torch.tensor([column.fill for column in fields], dtype=torch.float64)
        most = max(len(column.gap_codes) for column in fields)
        padded = [[*column.gap_codes, *[MISSING] * (most + 1)][: most + 1] for column in fields]
        self._gap_codes = torch.tensor(padded, dtype=torch.float32).T.contiguous()
        hot = [(place, code) for place, column in enumerate(fields) for code in column.codes]
        self._owner = torch.tensor([place for place, _ in hot], dtype=torch.long)
        self._code = torch.tensor([code for _, code in hot], dtype=torch.float64)
        self.size = self(self._fill[None]).shape[1]

    def __call__(self, codes: Tensor) -> Tensor:
        codes = codes.double()
        missing = codes.isnan()
        for gap_code in self._gap_codes:
            missing = missing | (codes.float() == gap_code)
        filled = torch.where(missing, self._fill, codes)
        picked = (filled, self._numbers), (missing, self._gaps)
        columns = [table.index_select(1, places) for table, places in picked if len(places)]
        if len(self._owner):
            columns.append(codes.index_select(1, self._owner) == self._code)
        if len(self._dates):
            days = filled.index_select(1, self._dates)
            weekday = (days - 7 * (days / 7).floor()).floor()
            columns += [weekday == day for day in range(7)]
            for turns in (days / _YEAR, days):
                angle = (math.tau * (turns - turns.floor())).float()
                columns += [angle.sin(), angle.cos()]
        return torch.cat([column.double() for column in columns], 1)
