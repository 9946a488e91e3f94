"""Minimising the dual on one batch."""

import math
import warnings
from typing import Literal, NamedTuple

import torch

from fdiv_torch._math.checks import positive
from fdiv_torch.dual import DualLoss
from fdiv_torch.solvers._adam import adam
from fdiv_torch.solvers._jacobian import MAX_DENSE_CELLS as MAX_DENSE_CELLS
from fdiv_torch.solvers._newton import MAX_PARAMETERS as MAX_PARAMETERS
from fdiv_torch.solvers._newton import newton
from fdiv_torch.transitions import Transitions

__all__ = ["ConvergenceWarning", "Report", "solve_dual"]


class ConvergenceWarning(RuntimeWarning):
    """`solve_dual` stopped with the residual above its tolerance."""


class Report(NamedTuple):
    """The dual's `value` and `residual` (the L1 norm of its gradient) after `steps` steps."""

    value: float
    converged: bool
    steps: int
    residual: float


def solve_dual(
    dual: DualLoss,
    batch: Transitions,
    solver: Literal["adam", "newton"] = "adam",
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    lr: float | None = None,
    batch_size: int | None = None,
) -> Report:
    """Minimise `dual` on `batch` in place, from its present parameters.

    A solve that does not converge warns, and leaves the best parameters that it saw.
    With `td_lambda`, the targets are fixed at the start of the solve, unless the batch has them.

    Args:
        dual: the loss.
        batch: the data.
        solver: "adam" for any network, "newton" for one that is linear in its parameters.
        tol: the residual to stop at. Default 1e-3 for Adam, and 1e-8 for Newton, which
            accepts 1e-3 once its answer is rounded to float32.
        max_steps: default 5,000 for Adam and 100 for Newton.
        lr: Adam's first learning rate. By default it follows η and the rewards.
        batch_size: give Adam minibatches of about this many rows.
    """
    if solver not in ("adam", "newton"):
        raise ValueError(f"solver must be 'adam' or 'newton', got {solver!r}")
    settings = {"tol": tol, "max_steps": max_steps, "lr": lr, "batch_size": batch_size}
    for name, setting in settings.items():
        if setting is not None:
            positive(name, setting)
    if not any(p.requires_grad for p in dual.parameters()):
        raise ValueError("dual has no parameter that requires a gradient")
    if solver == "newton" and (lr or batch_size):
        raise ValueError("lr and batch_size apply to solver='adam' only")
    # Half precision could not reach the tolerance.
    with torch.autocast(batch.reward.device.type, enabled=False), torch.enable_grad():
        batch = dual.with_targets(batch) if batch.target is None else batch
        if solver == "adam":
            tol = tol or 1e-3
            value, residual, steps = adam(dual, batch, tol, max_steps or 5000, lr, batch_size)
        else:
            value, residual, steps = newton(dual, batch, tol or 1e-8, max_steps or 100)
            tol = tol or (1e-8 if dual.eta.dtype == torch.float64 else 1e-3)
    if not math.isfinite(value):
        raise ValueError(f"the dual is {value} on this batch: value_net gives non-finite values")
    if not residual <= tol:
        warnings.warn(
            f"{solver} did not converge: the residual is {residual:.3g} after {steps} steps, above "
            f"tol={tol:g}. Try more steps, float64 or a larger eta; on sampled trajectories the "
            "average-reward dual may be unbounded without balance=True",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Report(value, residual <= tol, steps, residual)
