"""The public names of `fdiv_torch`."""

from fdiv_torch.bandit import BanditAgent
from fdiv_torch.divergences import AlphaDivergence, FDivergence, JensenShannon
from fdiv_torch.dual import DualLoss
from fdiv_torch.improvement import (
    categorical_policy_loss,
    gaussian_policy_loss,
    reweight_table,
)
from fdiv_torch.intervals import confidence_interval
from fdiv_torch.losses import eta_for_bound, policy_loss, reference_penalty
from fdiv_torch.objectives import msda, msdbe, msdtde
from fdiv_torch.reweighting import reweight
from fdiv_torch.solvers import ConvergenceWarning, solve_dual
from fdiv_torch.transitions import Transitions

__all__ = [
    "AlphaDivergence",
    "BanditAgent",
    "ConvergenceWarning",
    "DualLoss",
    "FDivergence",
    "JensenShannon",
    "Transitions",
    "categorical_policy_loss",
    "confidence_interval",
    "eta_for_bound",
    "gaussian_policy_loss",
    "msda",
    "msdbe",
    "msdtde",
    "policy_loss",
    "reference_penalty",
    "reweight",
    "reweight_table",
    "solve_dual",
]
