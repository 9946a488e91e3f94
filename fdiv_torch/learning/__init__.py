"""A batch in, a better policy out. Tensors only: the modules and the batches are yours."""

from typing import TYPE_CHECKING

from fdiv_torch._lazy import lazy_exports

__all__ = ["Learner", "OfflineLearner", "TableLearner"]

if TYPE_CHECKING:
    from fdiv_torch.learning.learner import Learner
    from fdiv_torch.learning.logs.learner import OfflineLearner
    from fdiv_torch.learning.tables import TableLearner
else:
    __getattr__ = lazy_exports(
        __name__,
        {"learner": ["Learner"], "logs.learner": ["OfflineLearner"], "tables": ["TableLearner"]},
    )
