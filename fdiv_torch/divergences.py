"""f-divergences and their convex conjugates: (1), (2) and Table 1."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor


class FDivergence(ABC):
    """D_f(p ‖ q) = Σ q·f(p/q), for a strictly convex, smooth f with f(1) = 0.

    Subclass it with four elementwise, differentiable tensor functions. The library works out the
    conjugate's domain from `f_prime`, and calls the conjugate only there.
    """

    @abstractmethod
    def f(self, x: Tensor) -> Tensor:
        """The generator, for x ≥ 0."""

    @abstractmethod
    def f_prime(self, x: Tensor) -> Tensor:
        """The derivative of `f`."""

    @abstractmethod
    def conjugate(self, y: Tensor) -> Tensor:
        """f*(y), the supremum of x·y - f(x) over x ≥ 0."""

    @abstractmethod
    def conjugate_prime(self, y: Tensor) -> Tensor:
        """The derivative of f*, which inverts `f_prime`: the weight that y earns."""

    def f_second(self, x: Tensor) -> Tensor:
        """The second derivative of `f`, by autograd. Override it for speed."""
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            return torch.autograd.grad(self.f_prime(x).sum(), x)[0]

    def __call__(self, p: Tensor, q: Tensor) -> Tensor:
        """D_f(p ‖ q) over the last axis; infinite if p has mass where q has none."""
        if p.shape[-1:] != q.shape[-1:]:
            raise ValueError(f"p {tuple(p.shape)} and q {tuple(q.shape)} differ in the last axis")
        if (p < 0).any() or (q < 0).any():
            raise ValueError("p and q must not be negative")
        outside = q == 0
        ratio = (p / q.masked_fill(outside, 1)).masked_fill(outside, 1)
        return (q * generator(self, ratio)).masked_fill(outside & (p > 0), math.inf).sum(-1)


class AlphaDivergence(FDivergence):
    """The family (1), for any real α: 1 KL, 0 reverse KL, 2 Pearson, 0.5 Hellinger, -1 Neyman.

    Every formula goes through `expm1` and `log1p`, so it stays accurate beside α = 0 and α = 1.
    Past the end of the domain (2) the conjugate is infinite for α < 1, and flat for α > 1.
    """

    def __init__(self, alpha: float) -> None:
        if not math.isfinite(alpha):
            raise ValueError(f"alpha must be finite, got {alpha}")
        self.alpha = float(alpha)

    def __repr__(self) -> str:
        return f"AlphaDivergence({self.alpha})"

    def f(self, x: Tensor) -> Tensor:
        alpha, zero = self.alpha, x == 0
        x = x.masked_fill(zero, 1)
        if alpha > 0.5:
            value = (x * self.f_prime(x) - (x - 1)) / alpha
        else:
            value = (_expm1_over(x.log(), alpha) - (x - 1)) / (alpha - 1)
        return value.masked_fill(zero, 1 / alpha if alpha > 0 else math.inf)

    def f_prime(self, x: Tensor) -> Tensor:
        return _expm1_over(x.log(), self.alpha - 1)

    def f_second(self, x: Tensor) -> Tensor:
        return x.pow(self.alpha - 2)

    def conjugate(self, y: Tensor) -> Tensor:
        value = _expm1_over(self._log_weight(y), self.alpha)
        # Only for α < 0 is the value at the edge finite, and so unlike the value beyond it.
        return value.masked_fill((1 - self.alpha) * y > 1, math.inf) if self.alpha < 0 else value

    def conjugate_prime(self, y: Tensor) -> Tensor:
        return self._log_weight(y).exp()

    def _log_weight(self, y: Tensor) -> Tensor:
        if self.alpha == 1:
            return y
        z = (self.alpha - 1) * y
        if self.alpha < 1 or not z.requires_grad:
            log = z.clamp(min=-1).log1p()
        else:  # The same value, but clamped entries get gradient 0 instead of 0·∞.
            clamped = z <= -1
            log = z.masked_fill(clamped, 0).log1p().masked_fill(clamped, -math.inf)
        return log / (self.alpha - 1)


class JensenShannon(FDivergence):
    """KL(p ‖ m) + KL(q ‖ m) with m = (p + q)/2, twice the usual Jensen-Shannon divergence."""

    def __repr__(self) -> str:
        return "JensenShannon()"

    def f(self, x: Tensor) -> Tensor:
        return torch.xlogy(x, x) - (1 + x) * ((1 + x) / 2).log()

    def f_prime(self, x: Tensor) -> Tensor:
        return (2 * x / (1 + x)).log()

    def conjugate(self, y: Tensor) -> Tensor:
        return -(-y.expm1()).clamp(min=-1).log1p()

    def conjugate_prime(self, y: Tensor) -> Tensor:
        return y.exp() / (2 - y.exp()).clamp(min=0)


def generator(div: FDivergence, x: Tensor) -> Tensor:
    """f(x), with its limit at 0 where a subclass's formula gives 0·log 0."""
    zero = x == 0
    at_zero = div.f(x.new_zeros(()))
    if at_zero.isnan():
        at_zero = div.f(x.new_tensor(torch.finfo(x.dtype).tiny))
    return torch.where(zero, at_zero, div.f(x.masked_fill(zero, 1)))


def slope_at(div: FDivergence, x: float) -> float:
    """f'(x) as a number."""
    return float(div.f_prime(torch.tensor(x, dtype=torch.float64, device="cpu")))


def lower_edge(div: FDivergence) -> float:
    """f'(0). Clamping y here is the closed form of κ; at -∞ no action can lose all its mass."""
    edge = slope_at(div, 0.0)
    return slope_at(div, 1e-300) if math.isnan(edge) else edge


def clamped_weight(div: FDivergence, y: Tensor, floor: float) -> Tensor:
    """f*'(y), and exactly 0 from `floor` down. At α = 50, rounding there would leave 0.47."""
    if type(div) is AlphaDivergence and abs(power := div.alpha - 1) >= 0.25:
        # This far from KL a plain power is as accurate, and several times faster.
        return (y + 1 / power).mul_(power).clamp_(min=0).pow_(1 / power)
    if floor == -math.inf:
        return div.conjugate_prime(y)
    y = y.clamp(min=floor)
    return div.conjugate_prime(y) * (y - floor).sign()


def sensitivity(div: FDivergence, weight: Tensor) -> Tensor:
    """d(weight)/dy = 1/f''(weight), and 0 where clamped.

    It is taken from the weight, because near an edge of the domain y has no digits left.
    """
    largest = math.sqrt(torch.finfo(weight.dtype).max)
    if type(div) is AlphaDivergence and div.alpha <= 2:
        return weight.sign() if div.alpha == 2 else weight.pow(2 - div.alpha).clamp_(max=largest)
    return div.f_second(weight).reciprocal().nan_to_num_(0.0).clamp_(max=largest) * weight.sign()


def _expm1_over(x: Tensor, scale: float) -> Tensor:
    """(exp(scale·x) - 1)/scale, which is x at scale 0."""
    return (scale * x).expm1() / scale if scale else x
