"""Sweeps over α, and the paper's experiments."""

from typing import TYPE_CHECKING

from fdiv_torch._lazy import lazy_exports

__all__ = ["reproduce", "sweep"]

if TYPE_CHECKING:
    from fdiv_torch.experiments.paper import reproduce
    from fdiv_torch.experiments.sweeps import sweep
else:
    __getattr__ = lazy_exports(__name__, {"paper": ["reproduce"], "sweeps": ["sweep"]})
