"""A policy's choices to what `env.step` takes, and masks the other way."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import assemble, options, simple_parts
from fdiv_torch.spaces.validation import Fault

_LARGEST_INTEGER = 2.0**62


class _Choices:
    """Discrete, MultiDiscrete or MultiBinary: an index for each integer."""

    def __init__(self, space: Space) -> None:
        least, self.counts = options(space)
        self._least, self.width = torch.from_numpy(least), len(least)

    def decode(self, columns: Tensor) -> Tensor:
        return columns.long() + self._least

    def encode(self, values: Tensor) -> Tensor:
        return values.long() - self._least


class _Listed(_Choices):
    """A Box of one number, which only ever takes one of some sorted `values`."""

    def __init__(self, space: Space, values: list[Any]) -> None:
        self._values = torch.from_numpy(np.array(values, space.dtype))
        self.counts, self.width = np.array([len(values)]), 1

    def decode(self, columns: Tensor) -> Tensor:
        return self._values[columns.long()]

    def encode(self, values: Tensor) -> Tensor:
        return torch.searchsorted(self._values, values.to(self._values.dtype).contiguous())


class _Continuous:
    """A Box. [-1, 1] spans the bounds, and what lies outside is clipped.

    An axis with an infinite bound keeps its own scale, centred on the point nearest to 0.
    """

    def __init__(self, space: spaces.Box) -> None:
        low, high = (end.astype(float).ravel() for end in (space.low, space.high))
        self._whole, self.width = np.dtype(space.dtype).kind != "f", len(low)
        # The largest number of a dtype often stands for infinity.
        endless = 2.0**31 - 1 if self._whole else 1e30
        bounded = (low > -endless) & (high < endless)
        near, far = np.where(bounded, low, -1) / 2, np.where(bounded, high, 1) / 2
        if self._whole:
            low, high = (end.clip(-_LARGEST_INTEGER, _LARGEST_INTEGER) for end in (low, high))
        numbers = (far + near).clip(low, high), far - near, low, high
        self._centre, self._radius, self._low, self._high = map(torch.from_numpy, numbers)

    def decode(self, columns: Tensor) -> Tensor:
        values = self._centre.addcmul(self._radius, columns.double())
        return (values.round() if self._whole else values).clamp(self._low, self._high)

    def encode(self, values: Tensor) -> Tensor:
        return (values - self._centre) / torch.where(self._radius > 0, self._radius, 1)


class Actions:
    """Any action space, as the discrete `choices` and the `reals` of a `NetworkPolicy`."""

    def __init__(self, space: Space, schema: Schema | None = None) -> None:
        self.space, self.discrete = space, isinstance(space, spaces.Discrete)
        self.parts = [part for _, part in simple_parts(space)]
        self._kinds = [
            _Continuous(p) if isinstance(p, spaces.Box) else _Choices(p) for p in self.parts
        ]
        for place, column in enumerate(schema.actions if schema else []):
            if column.kind == "list":
                self._kinds[place] = _Listed(self.parts[place], column.labels)
        chosen = [kind for kind in self._kinds if isinstance(kind, _Choices)]
        real = [kind for kind in self._kinds if isinstance(kind, _Continuous)]
        self.choices = [int(count) for kind in chosen for count in kind.counts]
        self.reals = sum(kind.width for kind in real)
        self._order: list[_Choices | _Continuous] = [*chosen, *real]
        ends = np.cumsum([kind.width for kind in self._order]).tolist()
        columns = {k: slice(end - k.width, end) for k, end in zip(self._order, ends, strict=True)}
        self._columns = [columns[kind] for kind in self._kinds]
        self._start = int(space.start) if isinstance(space, spaces.Discrete) else 0
        self._firsts = np.cumsum([0, *self.choices[:-1]])

    def to(self, device: torch.device) -> Self:
        """Move its constants, so that `decode` takes tensors of that device."""
        for kind in self._kinds:
            vars(kind).update(
                {k: v.to(device) for k, v in vars(kind).items() if torch.is_tensor(v)}
            )
        return self

    def decode(self, choice: Tensor) -> list[Tensor]:
        """A batch of a policy's actions to an (N, *shape) tensor for each part."""
        rows = choice.shape[0]
        if len(self.parts) == 1 and len(self.parts[0].shape or ()) == choice.ndim - 1 == 1:
            return [self._kinds[0].decode(choice)]
        choice = choice.unsqueeze(-1).flatten(1)
        return [
            kind.decode(choice[:, columns]).reshape(rows, *(part.shape or ()))
            for kind, columns, part in zip(self._kinds, self._columns, self.parts, strict=True)
        ]

    def encode(self, parts: list[Tensor]) -> Tensor:
        """The inverse of `decode`."""
        rows = len(parts[0])
        found = {k: k.encode(p.reshape(rows, -1)) for k, p in zip(self._kinds, parts, strict=True)}
        choice = torch.cat([found[kind] for kind in self._order], 1)
        return choice[:, 0] if len(self.choices) == 1 and not self.reals else choice.float()

    def for_env(self, choice: Tensor) -> list[Any]:
        """What `env.step` takes, for each row."""
        if self.discrete:  # The common case, kept cheap.
            return [*(choice.cpu().numpy() + self._start).astype(self.space.dtype)]
        columns = []
        for part, values in zip(self.parts, self.decode(choice.cpu()), strict=True):
            array = values.numpy().astype(part.dtype)
            scalar = isinstance(part, spaces.Box) and not part.shape  # It must stay an array.
            columns.append([array[row, ...] for row in range(len(array))] if scalar else [*array])
        if self.parts[0] is self.space:
            return columns[0]
        return [assemble(self.space, row) for row in zip(*columns, strict=True)]

    def mask(self, *masks: Any) -> np.ndarray | None:
        """(sum of choices,) true for the options that all `masks` allow. None allows everything.

        A mask is that flat array already, or is shaped as Gymnasium's `space.sample` takes it.
        """
        legal = None
        for mask in masks if self.choices else ():
            if mask is not None:
                flat = _flat_mask(self.space, self._newest(mask), sum(self.choices))
                legal = flat if legal is None else legal & flat
        if legal is not None and not np.logical_or.reduceat(legal, self._firsts).all():
            raise Fault("action_mask leaves no legal action")
        return legal

    def first_legal(self, masks: np.ndarray) -> list[Any]:
        """For each row of (N, sum of choices) masks, some action that it allows."""
        picks = [part.argmax(1) for part in np.split(masks, self._firsts[1:], axis=1)]
        choice = torch.from_numpy(np.column_stack([*picks, np.zeros((len(masks), self.reals))]))
        return self.for_env(choice[:, 0].long() if self.discrete else choice)

    def _newest(self, mask: Any, axis: int = 0) -> Any:
        """The last frame, if frames of the mask are stacked along `axis`."""
        if getattr(mask, "ndim", None) == 1:  # The common case, kept cheap.
            return mask
        found = tree_leaves(mask)
        if not found or any(getattr(leaf, "ndim", 0) < axis + 2 for leaf in found):
            return mask
        frame, size = sum(math.prod(leaf.shape[axis + 1 :]) for leaf in found), sum(self.choices)
        bits = isinstance(self.space, spaces.MultiBinary) and 2 * frame == size != 4
        if frame != size and not bits:
            return mask
        return tree_map(lambda leaf: leaf[:, -1] if axis else leaf[-1], mask)

    def batch_mask(self, masks: list[Tensor]) -> Tensor:
        """`mask` for a batch, from the (N, ...) parts of a mask. It checks nothing."""
        flat = [mask.reshape(mask.shape[0], -1).float() for mask in self._newest(masks, 1)]
        chosen = [part for part in self.parts if not isinstance(part, spaces.Box)]
        for place, part in enumerate(chosen if len(chosen) == len(flat) else []):
            if isinstance(part, spaces.MultiBinary) and flat[place].shape[1] == spaces.flatdim(
                part
            ):
                flat[place] = torch.stack([flat[place] - 1, flat[place]], 2).flatten(1)
        return torch.cat(flat, 1) != 0


def _flat_mask(space: Space, mask: Any, size: int | None = None) -> np.ndarray:
    size = sum(Actions(space).choices) if size is None else size
    if mask is None or size == 0:
        return np.ones(size, bool)
    if isinstance(space, spaces.Dict) and isinstance(mask, Mapping) and mask.keys() <= space.keys():
        return np.concatenate([_flat_mask(part, mask.get(key)) for key, part in space.items()])
    nested = isinstance(mask, tuple | list) and not any(map(np.isscalar, mask))
    if isinstance(space, spaces.Tuple) and nested and len(mask) == len(space):
        return np.concatenate(list(map(_flat_mask, space, mask)))
    flat = _numbers(mask)
    if isinstance(space, spaces.MultiBinary) and 2 * len(flat) == size:
        return np.stack([flat != 1, flat != 0], 1).ravel()  # 0 and 1 fix a bit, and 2 frees it.
    if len(flat) != size or flat.dtype.kind not in "biuf":
        raise Fault(
            f"action_mask needs {size} entries, one for each option of {space}: {mask!r:.80}"
        )
    if flat.dtype.kind != "b" and not (flat >= 0).all():
        raise Fault(f"action_mask must be 1 where legal and 0 elsewhere, not {mask!r:.80}")
    return flat != 0


def _numbers(mask: Any) -> np.ndarray:
    if isinstance(mask, tuple | list) and mask and not np.isscalar(mask[0]):
        return np.concatenate([_numbers(part) for part in mask])
    return np.asarray(mask).ravel()
