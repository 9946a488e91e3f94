"""A batch in, a better policy out. Tensors only: the modules and the batches are yours."""

from fdiv_torch.learning.learner import Learner
from fdiv_torch.learning.offline.learner import OfflineLearner
from fdiv_torch.learning.replay.update import ReplayLearner
from fdiv_torch.learning.tabular.update import TableLearner

__all__ = ["Learner", "OfflineLearner", "ReplayLearner", "TableLearner"]
