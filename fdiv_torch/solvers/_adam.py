"""Adam, with the step-size control that the dual needs."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.adam import adam as torch_adam

from fdiv_torch._math.trees import each
from fdiv_torch.dual import DualLoss
from fdiv_torch.solvers._parameters import (
    assign,
    centre_baseline,
    dual_gradient,
    flatten,
    gradient,
    is_linear,
    trained,
)
from fdiv_torch.transitions import Transitions

_ROUND = 10  # Steps between looks at the residual.
_NETWORK_LR = 0.01
_SETTINGS: dict[str, Any] = {"beta1": 0.9, "beta2": 0.99, "eps": 1e-12, "weight_decay": 0}
_SETTINGS |= {"fused": True, "amsgrad": False, "maximize": False}


class ClippedAdam(nn.Module):
    """PyTorch's fused Adam on one flat gradient, whose L1 norm is clipped first.

    Without the clip, one row deep in the penalty would swamp the moments for hundreds of steps.
    The functional form skips the bookkeeping of `torch.optim.Adam`, which costs more than the
    step, and keeps the stored state the same across PyTorch releases.
    """

    mean: Tensor
    square: Tensor
    steps: Tensor

    def __init__(self, moved: list[nn.Parameter], lr: float, clip: float = math.inf) -> None:
        super().__init__()
        self.moved, self.lr, self._clip = moved, lr, clip
        self._sizes = [p.numel() for p in moved]
        self.register_buffer("mean", torch.zeros_like(flatten(moved)))
        self.register_buffer("square", self.mean.clone())
        self.register_buffer("steps", self.mean.new_zeros((), dtype=torch.float32))

    @torch.no_grad()
    def step(self, grad: Tensor) -> None:
        if self._clip < math.inf and (norm := float(grad.abs().sum())) > self._clip:
            grad = grad * (self._clip / norm)
        move, moments = torch.zeros_like(grad), ([self.mean], [self.square])
        torch_adam([move], [grad], *moments, [], [self.steps], lr=self.lr, **_SETTINGS)
        for p, part in zip(self.moved, move.split_with_sizes(self._sizes), strict=True):
            p.add_(part if p.ndim == 1 else part.view_as(p))
        torch.clear_autocast_cache()  # It holds half-precision copies of the old parameters.


def endless_minibatches(
    batch: Transitions, size: int, generator: torch.Generator | None
) -> Iterator[Transitions]:
    while True:
        yield from batch.minibatches(size, generator)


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
    optimizer = ClippedAdam(parameters, rate, clip=1.0)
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
            grad = dual_gradient(dual, next(parts) if parts else batch, eta, parameters)
        optimizer.step(grad)
    assign(parameters, best_point)
    dual.temperature(batch)
    return *best, step


def _first_rate(dual: DualLoss, batch: Transitions) -> float:
    if not is_linear(dual, each(lambda leaf: leaf[:256], batch.obs)):
        return _NETWORK_LR
    reward = batch.reward.detach()
    reward = reward if batch.weight is None else reward[batch.weight > 0]
    spread = reward.max() - reward.min() if dual.gamma == 1 else reward.abs().max()
    return 0.3 * max(float(dual.temperature(batch)), 0.02 * float(spread))
