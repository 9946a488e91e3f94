"""Training on Gymnasium environments, and using what was trained."""

from typing import TYPE_CHECKING

from fdiv_torch._lazy import lazy_exports
from fdiv_torch.errors import RunError

__all__ = ["RunError", "evaluate", "export", "load_policy", "train"]

if TYPE_CHECKING:
    from fdiv_torch.training.evaluation import evaluate, load_policy
    from fdiv_torch.training.exporting import export
    from fdiv_torch.training.loop import train
else:
    __getattr__ = lazy_exports(
        __name__,
        {"evaluation": ["evaluate", "load_policy"], "exporting": ["export"], "loop": ["train"]},
    )
