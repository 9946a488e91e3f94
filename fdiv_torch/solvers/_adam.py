"""Adam, with the step-size control that the dual needs."""

import math

import torch

from fdiv_torch._math.trees import each
from fdiv_torch._nn.adam import FlatAdam
from fdiv_torch._nn.dual_steps import centre_baseline, dual_surrogate, is_linear
from fdiv_torch._nn.minibatches import endless_minibatches
from fdiv_torch._nn.parameters import assign, flatten, gradient, trained
from fdiv_torch.dual import DualLoss
from fdiv_torch.transitions import Transitions

_ROUND = 10  # Steps between looks at the residual.
_NETWORK_LR = 0.01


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
    rate = first_rate = lr or _first_rate(dual, batch)
    optimizer = FlatAdam(parameters, rate, clip=1.0)
    interval, parts = _ROUND, None
    if batch_size is not None and batch_size < len(batch):
        interval = max(_ROUND, len(batch) // batch_size)
        parts = endless_minibatches(batch, batch_size, torch.Generator().manual_seed(0))

    best, best_point, stalled = (math.inf, math.inf), flatten(parameters), 0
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
                best, best_point = (value, residual), flatten(parameters)
                rate, stalled = min(rate * 1.2, 10 * first_rate) if not stalled else rate, 0
            elif (stalled := stalled + 1) % 2 == 0:
                rate /= 2
            if step == max_steps or rate < 1e-12 * first_rate:
                break
            optimizer.lr = rate
        else:
            grad = gradient(dual_surrogate(dual, next(parts) if parts else batch, eta), parameters)
        optimizer.step(grad)
    assign(parameters, best_point)
    dual.temperature(batch)
    return *best, step


def _first_rate(dual: DualLoss, batch: Transitions) -> float:
    if not is_linear(dual, each(lambda leaf: leaf[:256], batch.obs)):
        return _NETWORK_LR
    reward = batch.reward.detach()
    reward = reward if batch.weight is None else reward[batch.weight > 0]
    spread = reward.max() - reward.min() if dual.baseline is not None else reward.abs().max()
    return 0.3 * max(float(dual.temperature(batch)), 0.02 * float(spread))
