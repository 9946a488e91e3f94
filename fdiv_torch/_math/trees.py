"""Observations: one tensor, or dicts and tuples of tensors that share their first axis."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import keystr, tree_leaves_with_path, tree_map

Obs = Any  # A tensor, or a tree of them.

_PART_ROWS = 8192  # In one call of a network. Larger activations cost more for each row.
_PART_NUMBERS = 2**22  # The same for wide rows, such as images.


def each(function: Callable[..., Any], tree: Obs, *others: Obs) -> Obs:
    """`tree`, with `function` applied to every tensor, and to its like in any `others`."""
    if isinstance(tree, Tensor):
        return function(tree, *others)
    return tree_map(function, *map(_plain, (tree, *others)))


def leaves(tree: Obs, name: str = "") -> dict[str, Tensor]:
    """The tensors, each under `name` and its path, such as "obs['goal']"."""
    if isinstance(tree, Tensor):
        return {name: tree}
    return {name + keystr(path): leaf for path, leaf in tree_leaves_with_path(_plain(tree))}


def _plain(tree: Obs) -> Obs:
    """PyTorch would take a mapping of the user's for a leaf."""
    return dict(tree) if isinstance(tree, Mapping) else tree


def take(tree: Obs, rows: Tensor) -> Obs:
    """Some rows of every tensor."""
    return each(lambda leaf: leaf.index_select(0, rows), tree)


def parts(tree: Obs) -> list[slice]:
    """Ranges of rows that are small enough for one call of a network."""
    tensors = list(leaves(tree).values())
    rows, numbers = tensors[0].shape[0], sum(leaf.numel() for leaf in tensors)
    size = min(_PART_ROWS, max(_PART_NUMBERS * rows // max(numbers, 1), 1))
    return [slice(start, start + size) for start in range(0, rows, size)]


def in_parts(function: Callable[[Obs], Tensor], tree: Obs) -> Tensor:
    """`function(tree)`, for one that treats each row alone."""
    spans = parts(tree)
    if len(spans) == 1:
        return function(tree)
    return torch.cat([function(each(itemgetter(span), tree)) for span in spans])
