"""Checked observations to the tensors that networks take."""

from typing import Literal

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from fdiv_torch._math.trees import Obs
from fdiv_torch.errors import RunError
from fdiv_torch.models.encoders import picture_sides
from fdiv_torch.spaces.schema import Features, Schema
from fdiv_torch.spaces.structure import assemble, options, simple_parts
from fdiv_torch.spaces.validation import Reader

Form = Literal["index", "flat", "pictures", "nested"]
VECTOR = "vector"

_LEAST_SIDE = 8


class Observations:
    """Encodes a batch of the parts that `read` gives. Exported models run the same code.

    Attributes:
        form: "index" is a table's row. "flat" is (N, size) numbers, with integers one-hot.
            "pictures" is a dict that has each of `pictures` as it is, and the rest flat under
            VECTOR. "nested" has every part as it is, nested as the space is.
            A `schema` turns a flat Box into its `Features`.
    """

    def __init__(self, space: Space, form: Form, schema: Schema | None = None) -> None:
        self.space, self.read = space, Reader(space)
        self.parts = [part for _, part in simple_parts(space)]
        shown = enumerate(self.parts if form == "pictures" else [])
        self.pictures = {f"picture{place}": place for place, part in shown if is_picture(part)}
        self.form = "flat" if form == "pictures" and not self.pictures else form
        self._flat = [i for i in range(len(self.parts)) if i not in self.pictures.values()]
        self.size = sum(spaces.flatdim(self.parts[place]) for place in self._flat)
        self._features = None
        if schema is not None and not schema.plain and isinstance(space, spaces.Box):
            if form == "nested":
                raise RunError("an encoder takes no text, dates or empty cells: leave it out")
            self._features = Features(schema.observations)
            self.size = self._features.size
        self._one_hot = {
            place: _one_hot(self.parts[place])
            for place in (self._flat if self.form in ("flat", "pictures") else [])
            if isinstance(self.parts[place], spaces.Discrete | spaces.MultiDiscrete)
        }

    def encode(self, parts: list[Tensor]) -> Obs:
        """From an (N, ...) tensor for each part."""
        if self.form == "index":
            assert isinstance(self.space, spaces.Discrete)
            return parts[0].long() - int(self.space.start)
        if self._features is not None:
            return self._features(parts[0])
        if self.form == "nested":
            return assemble(self.space, [p if p.element_size() == 1 else p.float() for p in parts])
        columns = []
        for place in self._flat:
            column = parts[place].unsqueeze(-1).flatten(1)
            if place in self._one_hot:
                owner, value = self._one_hot[place]
                if owner.device != column.device:  # Once, and not at every step.
                    owner, value = self._one_hot[place] = (
                        owner.to(column.device),
                        value.to(column.device),
                    )
                column = column.long().index_select(1, owner) == value
            columns.append(column.double())
        vector = torch.cat(columns, 1) if len(columns) > 1 else next(iter(columns), None)
        if self.form == "flat":
            return vector
        pictures = {key: parts[place] for key, place in self.pictures.items()}
        return pictures if vector is None else {**pictures, VECTOR: vector}

    def blank(self, rows: int) -> list[Tensor]:
        """Parts of the right shapes and dtypes, for trying a network out."""
        least = [
            np.zeros(part.shape, part.dtype)
            if isinstance(part, spaces.Box)
            else options(part)[0].astype(part.dtype).reshape(part.shape)
            for part in self.parts
        ]
        return [torch.from_numpy(np.stack([part] * rows)) for part in least]


def is_picture(space: Space) -> bool:
    """Whether it holds bytes or flags, in a grid that a convolution can work on."""
    if not isinstance(space, spaces.Box | spaces.MultiBinary) or not 2 <= len(space.shape) <= 4:
        return False
    return np.dtype(space.dtype).itemsize == 1 and min(picture_sides(space.shape)) >= _LEAST_SIDE


def _one_hot(space: Space) -> tuple[Tensor, Tensor]:
    """For each column: the integer that it stands for, and the value at which it is on."""
    least, count = options(space)
    owner = np.repeat(np.arange(len(count)), count)
    value = np.arange(len(owner)) + (least - count.cumsum() + count)[owner]
    return torch.from_numpy(owner), torch.from_numpy(value)
