"""Adam, with the step-size control that the dual needs."""

import itertools
import math

import torch

from fdiv_torch.dual import DualLoss
from fdiv_torch.solvers._parameters import (
    assign,
    centre_baseline,
    flatten,
    gradient,
    is_linear,
    trained,
)
from fdiv_torch.transitions import Transitions

_ROUND = 10  # Steps between looks at the residual.
_NETWORK_LR = 0.01
P = dict(lr=0.3, b1=0.9, b2=0.99, down=0.5, up=1.2, pat=2, clip=1.0)


def adam(
    dual: DualLoss,
    batch: Transitions,
    tol: float,
    max_steps: int,
    lr: float | None,
    batch_size: int | None,
) -> tuple[float, float, int]:
    """Return the value, the residual and the steps taken.

    At any fixed rate Adam either crawls or circles the optimum. So the rate starts on the scale
    of the values, grows while the loss keeps falling, and is cut when it stalls.
    """
    centre_baseline(dual, batch)
    parameters = trained(dual)
    point = flatten(parameters)
    rate = first_rate = lr or _first_rate(dual, batch)
    optimizer = torch.optim.Adam([point], lr=rate, betas=(P["b1"], P["b2"]), eps=1e-12, fused=True)
    interval, parts = _ROUND, None
    if batch_size is not None and batch_size < len(batch):
        generator = torch.Generator().manual_seed(0)
        passes = (batch.minibatches(batch_size, generator) for _ in itertools.count())
        interval, parts = max(_ROUND, len(batch) // batch_size), itertools.chain.from_iterable(passes)

    best, best_point, stalled = (math.inf, math.inf), point.clone(), 0
    for step in range(max_steps + 1):
        if step % interval == 0 or step == max_steps:
            loss = dual(batch)
            eta, grad = dual.eta, gradient(loss, parameters)
            value, residual = float(loss.detach()), float(grad.abs().sum())
            if residual <= tol:
                return value, residual, step
            # Where rounding hides the difference in value, the residual decides.
            noise = 4 * torch.finfo(loss.dtype).eps * abs(value)
            if value < best[0] - noise or (value <= best[0] + noise and residual < best[1]):
                best, best_point = (value, residual), point.clone()
                rate, stalled = min(rate * P["up"], 10 * first_rate) if not stalled else rate, 0
            elif (stalled := stalled + 1) % P["pat"] == 0:
                rate *= P["down"]
            if step == max_steps or rate < 1e-12 * first_rate:
                break
            optimizer.param_groups[0]["lr"] = rate
        else:
            grad = gradient(dual(next(parts) if parts else batch, eta), parameters)
        # One row deep in the penalty would otherwise swamp Adam's moments for hundreds of steps.
        point.grad = grad / (grad.abs().sum() / P["clip"]).clamp(min=1)
        optimizer.step()
        assign(parameters, point)
    assign(parameters, best_point)
    dual.temperature(batch)
    return *best, step


def _first_rate(dual: DualLoss, batch: Transitions) -> float:
    if not is_linear(dual, batch.obs[:256]):
        return _NETWORK_LR
    reward = batch.reward.detach()
    spread = reward.max() - reward.min() if dual.gamma == 1 else reward.abs().max()
    return P["lr"] * max(float(dual.temperature(batch)), 0.02 * float(spread))
