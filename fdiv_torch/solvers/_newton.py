"""A damped Newton method, for value functions that are linear in their parameters."""

import math
import warnings

import torch
from torch import Tensor

from fdiv_torch.dual import DualLoss
from fdiv_torch.solvers._jacobian import jacobian
from fdiv_torch.solvers._parameters import assign, flatten, gradient, is_linear, trained
from fdiv_torch.transitions import Transitions

MAX_PARAMETERS = 5_000


def newton(
    dual: DualLoss, batch: Transitions, tol: float, max_steps: int
) -> tuple[float, float, int]:
    """Return the value, the residual and the steps taken.

    The advantages and the source term are affine in the parameters, so the network is read once
    and the iteration runs on that affine map, in float64.
    """
    parameters = trained(dual)
    start = flatten(parameters).double()
    if len(start) > MAX_PARAMETERS + 1:  # λ is not counted.
        raise ValueError(
            f"solver='newton' takes at most {MAX_PARAMETERS:,} parameters: use solver='adam'"
        )
    if not is_linear(dual, batch.obs):
        raise ValueError(
            "solver='newton' needs a value_net that is linear in its parameters, such as "
            "nn.Linear, nn.Embedding or a head on frozen features: use solver='adam'"
        )
    with torch.enable_grad():
        advantage, source = dual._terms(batch)
        pull = gradient(source, parameters).double()
    with torch.no_grad():
        move, steps = _iterate(
            dual, batch, advantage.double(), jacobian(dual, batch), pull, tol / 2, max_steps
        )
    assign(parameters, start + move)
    # Report on the loss itself, in its own precision.
    with torch.enable_grad():
        loss = dual(batch)
        return float(loss.detach()), float(gradient(loss, parameters).abs().sum()), steps


def _iterate(
    dual: DualLoss,
    batch: Transitions,
    advantage: Tensor,
    jac: Tensor,
    pull: Tensor,
    tol: float,
    max_steps: int,
) -> tuple[Tensor, int]:
    """Minimise E η·φ((advantage + jac·move)/η) + pull·move over `move`."""
    conjugate, mass = dual._conjugate, batch._pairs.mass
    if mass is None:
        mass = torch.full_like(advantage, 1 / len(advantage))
    transposed = jac.t().coalesce() if jac.is_sparse else jac.t()

    def evaluate(advantage: Tensor) -> tuple[float, Tensor]:
        eta = dual._temperature(advantage, batch)
        return float(dual._value(advantage, batch, eta)), eta

    move, damping = torch.zeros_like(pull), 1e-2
    value, eta = evaluate(advantage)
    for step in range(max_steps):
        y = advantage / eta
        weight = conjugate.weight(y)
        grad = transposed @ (mass * weight) + pull
        residual = float(grad.abs().sum())
        if not residual > tol:
            return move, step
        # Damping adds a share of Pearson's Hessian, so it is blind to the scale of the features.
        curvature = mass * (conjugate.curvature(weight) + damping) / eta
        hessian = _gram(transposed, curvature, jac)
        if dual.bound is not None:  # η moves too: take the Schur complement.
            cross = transposed @ (curvature * y)
            hessian.addr_(cross, cross, alpha=-0.999 / max(float(curvature @ y.square()), 1e-300))
        direction = -_solve(hessian, grad)
        change, linear, slope = jac @ direction, float(pull @ direction), float(grad @ direction)
        rounding = 1e-14 * (abs(value) + float(eta))
        length = 1.0
        for _ in range(60):
            trial, trial_eta = evaluate(moved := advantage.add(change, alpha=length))
            if trial + length * linear <= value + 0.1 * length * slope + rounding:
                break
            length /= 2
        else:
            return move, step
        damping = min(max(damping * (0.1 if length == 1 else 2), 1e-12), 1e3)
        advantage, value, eta = moved, trial, trial_eta
        move.add_(direction, alpha=length)
    return move, max_steps


def _gram(transposed: Tensor, scale: Tensor, jac: Tensor) -> Tensor:
    """Jᵀ·diag(scale)·J, dense."""
    if not jac.is_sparse:
        return transposed @ (scale[:, None] * jac)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse.mm(transposed, jac * scale[:, None]).to_dense()


def _solve(hessian: Tensor, grad: Tensor) -> Tensor:
    """Solve by Cholesky. A small ridge covers flat directions, such as v + constant."""
    diagonal = hessian.diagonal()
    ridge = 1e-11 * diagonal + (1e-16 * float(diagonal.max()) or 1.0)
    for _ in range(8):
        diagonal += ridge
        factor, failed = torch.linalg.cholesky_ex(hessian)
        if not failed:
            return torch.cholesky_solve(grad[:, None], factor).squeeze(1)
        ridge *= 100
    return torch.full_like(grad, math.nan)
