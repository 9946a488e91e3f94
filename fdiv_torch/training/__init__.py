"""Training on Gymnasium environments or on logs, and using what was trained."""

from fdiv_torch.deploy.evaluation import evaluate
from fdiv_torch.deploy.loading import load_policy
from fdiv_torch.deploy.onnx_export import export
from fdiv_torch.errors import RunError
from fdiv_torch.training.loop import train

__all__ = ["RunError", "evaluate", "export", "load_policy", "train"]
