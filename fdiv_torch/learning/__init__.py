"""A batch in, a better policy out. Tensors only."""

from fdiv_torch.learning.learner import Learner
from fdiv_torch.learning.settings import Settings

__all__ = ["Learner", "Settings"]
