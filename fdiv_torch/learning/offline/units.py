"""Rows of one-step decisions that are not independent, though no column says so."""

from hashlib import blake2b

import numpy as np
import torch

from fdiv_torch._math.trees import Obs, leaves, parts

LEAST_UNITS = 30  # For an estimate. So more than one row in this many cannot be a single case.
_LEAST_DISTINCT = 8  # Rows, before a common factor of their counts can be told from chance.


def row_hashes(columns: Obs) -> np.ndarray:
    """(N,) integers that are equal where the rows of these tensors are, in float32."""
    digests = []
    for span in parts(columns):
        flat = [x[span].reshape(len(x[span]), -1).float() for x in leaves(columns).values()]
        rows = torch.cat(flat, 1).cpu().numpy() + 0  # Adding 0 makes 0.0 of -0.0.
        digests += [blake2b(row.tobytes(), digest_size=8).digest() for row in rows]
    return np.frombuffer(b"".join(digests), "<u8")


def find_units(obs: Obs, action: torch.Tensor, reward: torch.Tensor, copies: bool) -> np.ndarray:
    """(N,) ids from 0 up, which rows share if they seem to be one case.

    Those are rows that repeat their observations, always with the same action: one coin may have
    chosen for them all. If `copies` are looked for, so are whole rows that repeat beyond chance.
    """
    state = _numbered(row_hashes(obs))
    if state.max() + 1 == len(state):
        return np.arange(len(state))
    cell = _numbered(state, _numbered(row_hashes(action)))
    unit = np.arange(len(state))
    if copies:
        unit = _copies(cell, _numbered(reward.cpu().numpy()))
    alike = (_sizes(cell) == _sizes(state)) & (_sizes(state) * LEAST_UNITS <= len(state))
    return _numbered(np.where(alike, -1 - state, unit))


def _copies(cell: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """Equal ids for rows that are copies. A `cell` is an observation with an action."""
    row, every = _numbered(cell, reward), np.arange(len(cell))
    counts, cells = np.bincount(row), cell.max() + 1
    if len(counts) == cells:  # Rewards without noise repeat by themselves.
        return every
    factor = np.gcd.reduce(counts)
    if factor > 1 and len(counts) >= max(_LEAST_DISTINCT, 2 * factor):
        return row.argsort(kind="stable").argsort() // factor
    # A reward that the other cells have too, such as 0 or 1, repeats by chance.
    by_chance = _sizes(cell) * (_sizes(reward) - counts[row]) / len(row)
    copied = (by_chance * LEAST_UNITS < counts[row]) & (counts[row] * LEAST_UNITS <= len(row))
    return np.where(copied & (len(counts) > 2 * cells), len(row) + row, every)


def _numbered(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """Ids from 0 up for the distinct values, or for the distinct pairs of two such ids."""
    values = first if second is None else first * len(first) + second
    return np.unique(values, return_inverse=True)[1]


def _sizes(ids: np.ndarray) -> np.ndarray:
    return np.bincount(ids)[ids]
