"""A checked batch of transitions."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.checks import column, finite
from fdiv_torch._math.pairs import Pairs

_START_FIELDS = ("start_obs", "start_weight")


@dataclass(frozen=True, eq=False)
class Transitions:
    """N transitions (s, a, r, s'). NumPy arrays are converted, and (N, 1) columns flattened.

    Attributes:
        obs: (N, ...) what the value network takes.
        action: (N, ...).
        reward: (N,).
        next_obs: shaped as `obs`. After a time limit, the true last observation.
        terminated: (N,) bool, true where nothing follows. A time limit is not a termination.
        weight: (N,) the probability of each row, rescaled to sum to 1. Default 1/N.
        group: (N,) ints. Rows with one id are one (s, a) pair, and the dual averages their
            advantages before the conjugate. By default each row is its own pair.
        start_obs: (M, ...) start states, for the source term of the discounted dual.
        start_weight: (M,) their probabilities. Default 1/M.
        target: (N,) fixed stand-ins for r + γ·v(s'); see `DualLoss.with_targets`.
    """

    obs: Tensor
    action: Tensor
    reward: Tensor
    next_obs: Tensor
    terminated: Tensor | None = None
    weight: Tensor | None = None
    group: Tensor | None = None
    start_obs: Tensor | None = None
    start_weight: Tensor | None = None
    target: Tensor | None = None
    pairs: Pairs = field(init=False, repr=False)
    starts: Pairs = field(init=False, repr=False)
    has_ends: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given = {name: torch.as_tensor(value) for name, value in self._given().items()}
        if given["obs"].ndim == 0 or len(given["obs"]) == 0:
            raise ValueError("obs is empty: a batch needs at least one row")
        rows, shape = len(given["obs"]), given["obs"].shape[1:]
        for name, value in given.items():
            if name not in _START_FIELDS and value.shape[:1] != (rows,):
                raise ValueError(f"{name} has shape {tuple(value.shape)}, but obs has {rows} rows")
            if name in ("next_obs", "start_obs") and (value.shape[1:] != shape or not value.ndim):
                raise ValueError(f"{name} has shape {tuple(value.shape)}: its rows are unlike obs")
            if name in ("reward", "terminated", "weight", "group", "target"):
                given[name] = column(name, value, rows)
            finite(name, value)
        if "terminated" in given:
            if ((given["terminated"] != 0) & (given["terminated"] != 1)).any():
                raise ValueError("terminated must hold booleans")
            given["terminated"] = given["terminated"].bool()
        if "group" in given and given["group"].is_floating_point():
            raise ValueError(f"group must hold integers, got {given['group'].dtype}")
        if "start_obs" in given and len(given["start_obs"]) == 0:
            raise ValueError("start_obs is empty")
        if "start_weight" in given:
            if "start_obs" not in given:
                raise ValueError("start_weight needs start_obs")
            starts = len(given["start_obs"])
            given["start_weight"] = column("start_weight", given["start_weight"], starts)
        for name in ("weight", "start_weight"):
            if name in given and ((given[name] < 0).any() or not given[name].any()):
                raise ValueError(f"{name} must not be negative, nor zero everywhere")
        self.__dict__.update(given, starts=Pairs(None, given.get("start_weight")))
        _prepare(self)

    def _given(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in _FIELDS}
        return {name: value for name, value in values.items() if value is not None}

    def __len__(self) -> int:
        return self.reward.shape[0]

    def to(self, where: torch.device | str | torch.dtype) -> "Transitions":
        """A copy on another device or in another floating dtype. Integers stay integers."""
        moved: dict[str, Any] = {
            name: value.to(where)
            for name, value in self._given().items()
            if value.is_floating_point() or not isinstance(where, torch.dtype)
        }
        return replace(self, **moved)

    def minibatches(
        self, size: int, generator: torch.Generator | None = None
    ) -> Iterator["Transitions"]:
        """One shuffled pass, in parts of about `size` rows that never split a group.

        With `weight` or `group`, pairs are drawn by their probability, to keep the parts unbiased.
        """
        if size < 1:
            raise ValueError(f"size must be at least 1, got {size}")
        pairs, device = self.pairs, self.reward.device
        parts = -(-len(self) // size)
        if pairs.mass is None:
            for rows in torch.randperm(len(self), generator=generator).tensor_split(parts):
                yield self.select(rows.to(device), None)
            return
        edges = pairs.mass.cumsum(0)
        draws = torch.rand(len(edges), generator=generator, dtype=edges.dtype).to(device)
        drawn = torch.searchsorted(edges, draws * edges[-1], right=True).clamp(max=len(edges) - 1)
        for part in drawn.tensor_split(min(parts, len(edges))):
            weight = pairs.to_rows(part.bincount(minlength=len(edges))) * pairs.share
            rows = weight.nonzero().squeeze(1)
            yield self.select(rows, weight[rows])

    def select(self, rows: Tensor, weight: Tensor | None) -> "Transitions":
        """Some rows, without checking them again."""
        part = copy.copy(self)
        for name, value in self._given().items():
            if name not in _START_FIELDS:
                part.__dict__[name] = value.index_select(0, rows)
        part.__dict__["weight"] = weight
        _prepare(part)
        return part


def _prepare(batch: Transitions) -> None:
    """Do once what every evaluation of a loss on this batch would otherwise repeat."""
    ends = batch.terminated is not None and bool(batch.terminated.any())
    batch.__dict__.update(has_ends=ends, pairs=Pairs(batch.group, batch.weight))


_FIELDS = [entry.name for entry in fields(Transitions) if entry.init]
