"""The size of a run, against fixed limits and against the memory, before anything is allocated."""

import math
from itertools import pairwise

from gymnasium import Space, spaces

from fdiv_torch._memory import memory_size
from fdiv_torch.config.settings import Config
from fdiv_torch.errors import RunError
from fdiv_torch.solvers import MAX_DENSE_CELLS, MAX_PARAMETERS
from fdiv_torch.spaces.observations import is_picture
from fdiv_torch.spaces.structure import simple_parts

MAX_COPIES = 4096  # That a run makes itself.
MAX_TABLE_CELLS = 20_000_000
MAX_NETWORK_WEIGHTS = 50_000_000
_DRAWN = 20  # Minibatches that are drawn at once from a buffer or a log, at most.


class Sizes:
    """Refuses a run that is too large.

    Attributes:
        growth: how many times larger a batch could be.
        spare: the bytes that learning leaves free, for a replay buffer.
    """

    def __init__(self, config: Config, observations: Space, actions: Space) -> None:
        parts = [part for _, part in simple_parts(observations)]
        convolved = config.model == "mlp" and config.encoder != "flat"
        pixels = sum(spaces.flatdim(part) for part in parts if convolved and is_picture(part))
        inputs, outputs = spaces.flatdim(observations) - pixels, spaces.flatdim(actions)
        if config.own_encoder:
            inputs = sum(math.prod(part.shape or ()) for part in parts) - pixels
        rows, self.spare = min(config.iteration_steps, config.steps), memory_size()
        if config.model == "table":
            self.growth = _check_table(config, inputs, outputs, rows)
            return
        first, recurrent = 1 if config.own_encoder else inputs, 2 * config.memory
        layers = [first + recurrent, *config.hidden, outputs]
        weights = first * recurrent + sum(a * b for a, b in pairwise(layers))
        also = ", or lower memory" if recurrent else ""
        smaller, shorter = f"use smaller layers or inputs{also}", f"lower iteration_steps{also}"
        _limit("network weights", weights, MAX_NETWORK_WEIGHTS, smaller)
        features = config.features if config.model == "fourier" else 0
        width = max(*layers, inputs + pixels // 4, features)
        self.growth = _limit("numbers in a batch", rows * width, MAX_DENSE_CELLS, shorter)

        # Measured bytes for each weight and row, with the copies and gradients that go with them.
        drawn = config.offline or config.method == "replay"
        fitted = _DRAWN * config.minibatch if drawn else min(config.minibatch, rows)
        self._take("the networks need", 40 * weights, smaller)
        batch = rows * (40 * (inputs + features + recurrent) + 8 * pixels) * (not config.offline)
        self._take("a batch needs", batch, shorter)
        minibatch = fitted * (16 * (sum(layers) + pixels) + 128 * recurrent)
        self._take(f"minibatch = {config.minibatch:,} needs", minibatch, f"lower it{also}")
        self.growth = min(self.growth, 1 + self.spare / (batch + minibatch))

    def _take(self, what: str, size: int, remedy: str) -> None:
        if size > self.spare:
            left = f"{self.spare / 1e9:,.2f} GB are left to this process"
            raise RunError(f"{what} about {size / 1e9:,.2f} GB of memory, and {left}: {remedy}")
        self.spare -= size


def _check_table(config: Config, states: int, actions: int, rows: int) -> float:
    remedy = "describe states as MultiDiscrete or Box, for a network"
    _limit("table cells", states * actions, MAX_TABLE_CELLS, remedy)
    if config.solver == "newton":
        _limit("parameters for newton", states, MAX_PARAMETERS, "use solver adam")
    return _limit("numbers in a batch", rows * actions, MAX_DENSE_CELLS, "lower iteration_steps")


def _limit(what: str, size: int, most: int, remedy: str) -> float:
    """Return how many times larger it could be."""
    if size > most:
        raise RunError(f"{size:,} {what} are past the limit of {most:,}: {remedy}")
    return most / max(size, 1)
