"""Sweeps over α, and the paper's experiments."""

from fdiv_torch.experiments.reproduction import reproduce
from fdiv_torch.experiments.sweeps import sweep

__all__ = ["reproduce", "sweep"]
