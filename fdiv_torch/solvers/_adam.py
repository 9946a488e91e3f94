"""Adam, with the step-size control that the dual needs."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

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


class ClippedAdam:
    """PyTorch's fused Adam on one flat gradient, whose L1 norm is clipped first.

    Without the clip, one row deep in the penalty would swamp the moments for hundreds of steps.
    """

    def __init__(self, parameters: list[nn.Parameter], lr: float, clip: float) -> None:
        self.parameters, self._clip = parameters, clip
        self._move = torch.zeros_like(flatten(parameters))
        parts = self._move.split([p.numel() for p in parameters])
        self._moves = [part.view_as(p) for p, part in zip(parameters, parts, strict=True)]
        self._adam = torch.optim.Adam([self._move], lr, betas=(0.9, 0.99), eps=1e-12, fused=True)

    def set_rate(self, lr: float) -> None:
        self._adam.param_groups[0]["lr"] = lr

    def step(self, grad: Tensor) -> None:
        self._move.zero_().grad = grad / max(float(grad.norm(1)) / self._clip, 1)
        self._adam.step()
        for p, move in zip(self.parameters, self._moves, strict=True):
            p.detach().add_(move)

    def state_dict(self) -> dict[str, Any]:
        return self._adam.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._adam.load_state_dict(state)


def endless_minibatches(
    batch: Transitions, size: int, generator: torch.Generator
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
            optimizer.set_rate(rate)
        else:
            grad = gradient(dual._tangent(next(parts) if parts else batch, eta), parameters)
        optimizer.step(grad)
    assign(parameters, best_point)
    dual.temperature(batch)
    return *best, step


def _first_rate(dual: DualLoss, batch: Transitions) -> float:
    if not is_linear(dual, batch.obs[:256]):
        return _NETWORK_LR
    reward = batch.reward.detach()
    spread = reward.max() - reward.min() if dual.gamma == 1 else reward.abs().max()
    return 0.3 * max(float(dual.temperature(batch)), 0.02 * float(spread))
