"""Policy improvement under any f-divergence.

Numbers in brackets, here and in every module, are equations of Belousov and Peters,
"f-Divergence constrained policy improvement".
"""

from typing import TYPE_CHECKING

from fdiv_torch._lazy import lazy_exports

__all__ = [
    "AlphaDivergence",
    "BanditAgent",
    "ConvergenceWarning",
    "DualLoss",
    "FDivergence",
    "JensenShannon",
    "Transitions",
    "categorical_policy_loss",
    "gaussian_policy_loss",
    "msda",
    "msdbe",
    "msdtde",
    "policy_loss",
    "reweight",
    "reweight_table",
    "solve_dual",
]

if TYPE_CHECKING:
    from fdiv_torch.bandit import BanditAgent
    from fdiv_torch.divergences import AlphaDivergence, FDivergence, JensenShannon
    from fdiv_torch.dual import DualLoss
    from fdiv_torch.improvement import (
        categorical_policy_loss,
        gaussian_policy_loss,
        policy_loss,
        reweight_table,
    )
    from fdiv_torch.objectives import msda, msdbe, msdtde
    from fdiv_torch.reweighting import reweight
    from fdiv_torch.solvers import ConvergenceWarning, solve_dual
    from fdiv_torch.transitions import Transitions
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "bandit": ["BanditAgent"],
            "divergences": ["AlphaDivergence", "FDivergence", "JensenShannon"],
            "dual": ["DualLoss"],
            "improvement": [
                "categorical_policy_loss",
                "gaussian_policy_loss",
                "policy_loss",
                "reweight_table",
            ],
            "objectives": ["msda", "msdbe", "msdtde"],
            "reweighting": ["reweight"],
            "solvers": ["ConvergenceWarning", "solve_dual"],
            "transitions": ["Transitions"],
        },
    )

    def __dir__() -> list[str]:
        return __all__
