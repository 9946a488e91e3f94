"""A checked batch of transitions."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdiv_torch._math.checks import column, eager, finite
from fdiv_torch._math.pairs import Pairs
from fdiv_torch._math.trees import Obs, each, leaves, take

_START_FIELDS = ("start_obs", "start_weight")
_FLAGS = ("terminated", "truncated")
_COLUMNS = ("reward", *_FLAGS, "weight", "group", "target")
_OPTIONS = ("stride", "validate")
_TREES = ("obs", "next_obs", "start_obs")


@dataclass(frozen=True, eq=False)
class Transitions:
    """N transitions (s, a, r, s'). NumPy arrays are converted, and (N, 1) columns flattened.

    Attributes:
        obs: (N, ...) what the value network takes, or a dict of such tensors.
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
        truncated: (N,) bool, true where a trajectory stops though its state goes on, as at a
            time limit. A λ-return bootstraps there.
        stride: how many rows below a step its trajectory goes on. `from_rollout` sets it.
        validate: false checks shapes alone and reads no value, so a GPU is not waited for.
    """

    obs: Obs
    action: Tensor
    reward: Tensor
    next_obs: Obs
    terminated: Tensor | None = None
    weight: Tensor | None = None
    group: Tensor | None = None
    start_obs: Obs = None
    start_weight: Tensor | None = None
    target: Tensor | None = None
    truncated: Tensor | None = None
    stride: int = 1
    validate: bool = True
    pairs: Pairs = field(init=False, repr=False)
    starts: Pairs = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given = {name: _tensors(name, value) for name, value in self._given().items()}
        first = next(iter(leaves(given["obs"]).values()), None)
        if first is None or first.ndim == 0 or first.shape[0] == 0:
            raise ValueError("obs is empty: a batch needs at least one row")
        rows, reads = first.shape[0], self.validate and eager() and not first.is_meta
        for name, tree in given.items():
            for path, value in leaves(tree, name).items():
                if name not in _START_FIELDS and value.shape[:1] != (rows,):
                    shape = tuple(value.shape)
                    raise ValueError(f"{path} has shape {shape}, but obs has {rows} rows")
                if reads:
                    finite(path, value)
            if name in _COLUMNS:
                given[name] = column(name, tree, rows)
            elif name in ("next_obs", "start_obs"):
                _require_like(name, tree, given["obs"])
            if name in _FLAGS and tree.dtype != torch.bool:
                if reads and ((tree != 0) & (tree != 1)).any():
                    raise ValueError(f"{name} must hold booleans")
                given[name] = given[name].bool()
        if "group" in given and given["group"].is_floating_point():
            raise ValueError(f"group must hold integers, got {given['group'].dtype}")
        if not (isinstance(self.stride, int) and self.stride >= 1):
            raise ValueError(f"stride must be a whole number from 1, got {self.stride!r}")
        _check_weights(given, reads)
        starts = Pairs(None, given.get("start_weight"))
        pairs = Pairs(given.get("group"), given.get("weight"))
        for name, checked in (*given.items(), ("starts", starts), ("pairs", pairs)):
            object.__setattr__(self, name, checked)

    @classmethod
    def from_rollout(
        cls,
        obs: Obs,
        action: Any,
        reward: Any,
        next_obs: Obs,
        terminated: Any,
        truncated: Any,
        *,
        validate: bool = True,
    ) -> "Transitions":
        """From (T, E, ...) buffers of E copies of an environment. Row t·E + e is step t of copy e.

        Where an episode ends, `next_obs` must be its last observation, not that of the reset.
        """
        buffers = {"obs": obs, "action": action, "reward": reward, "next_obs": next_obs}
        buffers |= {"terminated": terminated, "truncated": truncated}
        given = {name: _tensors(name, value) for name, value in buffers.items()}
        size = given["reward"].shape[:2]
        for name, tree in given.items():
            for path, value in leaves(tree, name).items():
                if value.ndim < 2 or value.shape[:2] != size:
                    raise ValueError(
                        f"{path} has shape {tuple(value.shape)}: every buffer must start with the "
                        f"same (steps, copies), and reward has {tuple(given['reward'].shape)}"
                    )
        flat = {name: each(lambda x: x.flatten(0, 1), tree) for name, tree in given.items()}
        batch = cls(**flat, stride=max(size[1], 1), validate=validate)
        if validate and eager() and not batch.reward.is_meta:
            _warn_of_reset_steps(batch)
        return batch

    def _given(self) -> dict[str, Any]:
        return {name: value for name in _FIELDS if (value := getattr(self, name)) is not None}

    def __len__(self) -> int:
        return self.reward.shape[0]

    def to(self, where: torch.device | str | torch.dtype) -> "Transitions":
        """A copy on another device or in another floating dtype. Integers stay integers."""

        def move(value: Tensor) -> Tensor:
            stays = isinstance(where, torch.dtype) and not value.is_floating_point()
            return value if stays else value.to(where)

        return replace(self, **{name: each(move, tree) for name, tree in self._given().items()})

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
                yield self.select(rows.to(device))
            return
        edges = pairs.mass.cumsum(0)
        draws = torch.rand(len(edges), generator=generator, dtype=edges.dtype).to(device)
        drawn = torch.searchsorted(edges, draws * edges[-1], right=True).clamp(max=len(edges) - 1)
        for part in drawn.tensor_split(min(parts, len(edges))):
            weight = pairs.to_rows(part.bincount(minlength=len(edges))) * pairs.share
            rows = weight.nonzero().squeeze(1)
            yield self.select(rows, weight[rows])

    def select(self, rows: Tensor, weight: Tensor | None = None) -> "Transitions":
        """The rows at these indices, with a new `weight` if given. They are not checked again."""
        part = copy.copy(self)
        for name, tree in self._given().items():
            if name not in _START_FIELDS:
                part.__dict__[name] = take(tree, rows)
        weight = part.weight if weight is None else weight
        part.__dict__.update(weight=weight, pairs=Pairs(part.group, weight))
        return part


_FIELDS = [entry.name for entry in fields(Transitions) if entry.init and entry.name not in _OPTIONS]


def _tensors(name: str, value: Any) -> Any:
    if isinstance(value, Tensor):
        return value
    if name in _TREES and isinstance(value, Mapping):
        return {key: _tensors(name, part) for key, part in value.items()}
    if name in _TREES and isinstance(value, tuple) and any(isinstance(x, Tensor) for x in value):
        return tuple(_tensors(name, part) for part in value)
    if isinstance(value, np.ndarray) and min(value.strides, default=0) < 0:
        value = value.copy()  # A reversed view, which PyTorch cannot share.
    try:
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be a tensor or an array of numbers: {error}") from None


def _warn_of_reset_steps(batch: Transitions) -> None:
    """Gymnasium's default autoreset follows each end with a step from its last observation."""
    assert batch.terminated is not None and batch.truncated is not None
    ended = batch.terminated | batch.truncated
    last = ended[: -batch.stride].nonzero()[:, 0]
    after = last + batch.stride
    if len(last) == 0 or ended[after].any() or batch.reward[after].any():
        return
    before, now = (leaves(take(*some)) for some in ((batch.next_obs, last), (batch.obs, after)))
    if all(torch.equal(before[path], now[path].to(before[path])) for path in now):
        warnings.warn(
            "after every end, a row starts from that next_obs and pays 0. Such reset steps bias "
            "the values: use autoreset mode SAME_STEP, with info['final_obs'] as next_obs",
            stacklevel=3,
        )


def _require_like(name: str, tree: Obs, obs: Obs) -> None:
    found, wanted = leaves(tree), leaves(obs)
    if found.keys() != wanted.keys():
        raise ValueError(f"{name} has the parts {list(found)}, but obs has {list(wanted)}")
    for path, value in found.items():
        if value.ndim == 0 or value.shape[1:] != wanted[path].shape[1:]:
            shape = tuple(value.shape)
            raise ValueError(f"{name}{path} has shape {shape}: its rows are unlike obs")


def _check_weights(given: dict[str, Any], reads: bool) -> None:
    if "start_obs" in given:
        starts, *others = {len(value) for value in leaves(given["start_obs"]).values()}
        if starts == 0 or others:
            raise ValueError("start_obs is empty, or its parts differ in length")
        if "start_weight" in given:
            given["start_weight"] = column("start_weight", given["start_weight"], starts)
    elif "start_weight" in given:
        raise ValueError("start_weight needs start_obs")
    for name in ("weight", "start_weight"):
        if reads and name in given and ((given[name] < 0).any() or not given[name].any()):
            raise ValueError(f"{name} must not be negative, nor zero everywhere")
