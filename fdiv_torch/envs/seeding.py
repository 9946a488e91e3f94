"""The global generators of Python, NumPy and PyTorch, lent for a while."""

import random
from typing import Any

import numpy as np
import torch
from numpy.random import mtrand


class GlobalStream:
    """Inside it the global generators go on from `seed`. Outside, they are as they were.

    Attributes:
        used: whether anything has drawn from them, or seeded them, inside it.
    """

    def __init__(self, seed: int) -> None:
        self.used = False
        self._bits = np.random.MT19937(seed)
        self._python = random.Random(seed).getstate()
        self._torch = torch.Generator().manual_seed(seed).get_state()

    def __enter__(self) -> None:
        self._outer: tuple[Any, ...] = (
            random.getstate(),
            torch.get_rng_state(),
            mtrand.get_bit_generator(),
            np.random.get_state(legacy=False),  # It has a spare normal draw, beside the bits.
        )
        random.setstate(self._python)
        torch.set_rng_state(self._torch)
        mtrand.set_bit_generator(self._bits)
        self._numpy = None if self.used else self._bits.state["state"]

    def __exit__(self, *error: object) -> None:
        python, tensor = random.getstate(), torch.get_rng_state()
        if self._numpy is not None:
            now = self._bits.state["state"]
            same = now["pos"] == self._numpy["pos"] and (now["key"] == self._numpy["key"]).all()
            self.used = not (same and python == self._python and tensor.equal(self._torch))
        self._python, self._torch = python, tensor
        python, tensor, bits, numpy = self._outer
        random.setstate(python)
        torch.set_rng_state(tensor)
        mtrand.set_bit_generator(bits)
        if numpy["has_gauss"]:
            np.random.set_state(numpy)
