"""Whole numbers that are labels, though the user did not say so."""

from dataclasses import replace

import numpy as np

from fdiv_torch.data.raw import Raw
from fdiv_torch.spaces.schema import MISSING, Field

_SAMPLE = 200_000  # Rows.
_LEAST_LEVELS, _MOST_LEVELS = 6, 1000  # A network can tell fewer numbers apart as they are.
_ROUGH = 6  # Standard errors.


def with_hidden_categories(raw: Raw, fields: list[Field], actions: list[Field]) -> list[Field]:
    """Whole numbers count as categories too, if neighbouring ones differ far more than by chance.

    A store's number does, and an age does not.
    """
    step = -(-len(raw) // _SAMPLE)
    values, reward = raw.get("obs").reshape(len(raw), -1)[::step], raw.get("reward")[::step]
    choice, found = np.zeros(len(reward), int), list(fields)
    if len(actions) == 1 and actions[0].labels:
        choice = np.unique(raw.get("action")[::step], return_inverse=True)[1].ravel()
    for at, field in enumerate(fields):
        column = values[:, at]
        if field.kind != "number" or (column[:100] % 1).any() or (column % 1).any():
            continue
        levels, level = np.unique(column, return_inverse=True)
        if _LEAST_LEVELS <= len(levels) <= _MOST_LEVELS and _rough(level, choice, reward):
            labels = [int(x) for x in levels if x != MISSING and x not in field.gap_codes]
            found[at] = replace(field, kind="both", labels=labels)
            raw.notes.append(
                f"The numbers in {field.name!r} act as labels, and are read as such too."
            )
    return found


def _rough(level: np.ndarray, choice: np.ndarray, reward: np.ndarray) -> bool:
    """Second differences of the mean reward, along the levels, against their standard errors."""
    cells, cell, counts = np.unique(
        choice * (level.max() + 2) + level, return_inverse=True, return_counts=True
    )
    means = np.bincount(cell, reward) / counts
    noise = np.square(reward - means[cell]).sum() / max(len(reward) - len(cells), 1)
    inside = (cells[2:] - cells[:-2] == 2) & (
        np.minimum.reduce([counts[2:], counts[1:-1], counts[:-2]]) >= 5
    )
    if inside.sum() < _LEAST_LEVELS - 2:
        return False
    bends = np.diff(means, 2)[inside] ** 2
    chance = (noise * (1 / counts[2:] + 4 / counts[1:-1] + 1 / counts[:-2]))[inside]
    return bends.sum() > chance.sum() + _ROUGH * 2 * np.sqrt(np.square(chance).sum())
