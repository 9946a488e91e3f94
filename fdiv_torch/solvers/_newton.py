"""A damped Newton method, for value functions that are linear in their parameters."""

import math
import warnings

import torch
from torch import Tensor

from fdiv_torch._math.pairs import counted
from fdiv_torch._nn.dual_steps import is_linear, value_at_best_eta
from fdiv_torch._nn.parameters import assign, flatten, gradient, trained
from fdiv_torch.dual import DualLoss
from fdiv_torch.solvers._jacobian import jacobian
from fdiv_torch.transitions import Transitions

MAX_PARAMETERS = 5_000
_APPROACH_STEPS = 10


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
        advantage, source = dual.terms(batch)
        pull = gradient(source, parameters).double()
    with torch.no_grad():
        move, steps = _Problem(
            dual, batch, counted(advantage, batch.pairs.mass).double(), pull
        ).minimise(tol / 2, max_steps)
    assign(parameters, start + move)
    # Report on the loss itself, in its own precision.
    with torch.enable_grad():
        loss = dual(batch)
        return float(loss.detach()), float(gradient(loss, parameters).abs().sum()), steps


class _Problem:
    """Minimise E η·φ((advantage + jac·move)/η) + pull·move over `move`."""

    def __init__(self, dual: DualLoss, batch: Transitions, advantage: Tensor, pull: Tensor) -> None:
        self.dual, self.batch, self.advantage, self.pull = dual, batch, advantage, pull
        self.jac = jac = jacobian(dual, batch)
        self.transposed = jac.t().coalesce() if jac.is_sparse else jac.t()
        mass = batch.pairs.mass
        self.mass = torch.full_like(advantage, 1 / len(advantage)) if mass is None else mass

    def evaluate(self, advantage: Tensor) -> tuple[float, float]:
        """The value without the pull, and η."""
        return value_at_best_eta(self.dual, advantage, self.batch)

    def gradient(self, weight: Tensor) -> Tensor:
        return self.transposed @ (self.mass * weight) + self.pull

    def hessian(self, scale: Tensor) -> Tensor:
        """Jᵀ·diag(scale)·J, dense."""
        if not self.jac.is_sparse:
            return self.transposed @ (scale[:, None] * self.jac)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            return torch.sparse.mm(self.transposed, self.jac * scale[:, None]).to_dense()

    def approach(self, eta: float, max_steps: int) -> tuple[Tensor, int]:
        """Undamped steps that linearise at weights of their own, which start at 1.

        From inside the penalty, plain steps creep: each only undoes a third of the overshoot.
        """
        conjugate, y = self.dual.conjugate, self.advantage / eta
        move, weight, step = torch.zeros_like(self.pull), torch.ones_like(y), 0
        while step < max_steps:
            step += 1
            slope = conjugate.curvature(weight)
            anchor = conjugate.div.f_prime(weight) - conjugate.shift
            grad = self.gradient(weight.addcmul(slope, y - anchor))
            direction = _solve(self.hessian(self.mass * slope), grad)
            move, y = move.sub(direction, alpha=eta), y - self.jac @ direction
            exact = conjugate.weight(y)
            weight = exact.minimum(weight.addcmul(slope, (y - anchor).relu()))
            if not (exact / weight).max() > 1.1:
                break
        return move, step

    def minimise(self, tol: float, max_steps: int) -> tuple[Tensor, int]:
        """Return the move, and the steps taken."""
        conjugate, advantage, pull = self.dual.conjugate, self.advantage, self.pull
        move, taken, damping = torch.zeros_like(pull), 0, 1e-2
        value, eta = self.evaluate(advantage)
        if float(advantage.max()) > eta * conjugate.knot:
            leap, taken = self.approach(eta, min(_APPROACH_STEPS, max_steps // 2))
            trial, trial_eta = self.evaluate(moved := advantage + self.jac @ leap)
            if trial + float(pull @ leap) < value:
                move, advantage, value, eta, damping = leap, moved, trial, trial_eta, 1e-4
        for step in range(taken, max_steps):
            y = advantage / eta
            weight = conjugate.weight(y)
            grad = self.gradient(weight)
            if not float(grad.abs().sum()) > tol:
                return move, step
            # Damping adds a share of Pearson's Hessian, so it is blind to the features' scale.
            curvature = (conjugate.curvature(weight) + damping).mul_(self.mass).div_(eta)
            hessian = self.hessian(curvature)
            if self.dual.bound is not None:  # η moves too: take the Schur complement.
                cross, own = self.transposed @ (curvature * y), float(curvature @ y.square())
                hessian.addr_(cross, cross, alpha=-0.999 / max(own, 1e-300))
            direction = -_solve(hessian, grad)
            change = self.jac @ direction
            linear, slope = float(pull @ direction), float(grad @ direction)
            rounding, length = 1e-14 * (abs(value) + eta), 1.0
            for _ in range(60):
                trial, trial_eta = self.evaluate(moved := advantage.add(change, alpha=length))
                if trial + length * linear <= value + 0.1 * length * slope + rounding:
                    break
                length /= 2
            else:
                return move, step
            damping = min(max(damping * (0.1 if length == 1 else 2), 1e-12), 1e3)
            advantage, value, eta = moved, trial, trial_eta
            move.add_(direction, alpha=length)
        return move, max_steps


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
