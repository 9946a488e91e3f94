"""f-divergences and their convex conjugates: (1), (2) and Table 1."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from fdiv_torch._math.checks import readable, widest, working_dtype

_WIDEST_LOG_RATIO = 300.0  # At which a user's f is called, in float64.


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

    def __call__(self, p: Tensor, q: Tensor, log: bool = False) -> Tensor:
        """D_f(p ‖ q) over the last axis, in at least float32.

        With `log`, both are log-probabilities, and -inf is no mass. Mass that p has where q has
        none counts f'(∞) times, which is infinite from α = 1 up.
        """
        if p.shape[-1:] != q.shape[-1:]:
            raise ValueError(f"p {tuple(p.shape)} and q {tuple(q.shape)} differ in the last axis")
        dtype = working_dtype(p, q)
        if log:
            return perspective(self, p.to(dtype), q.to(dtype)).sum(-1).to(dtype)
        if readable(p) and ((p < 0).any() or (q < 0).any()):
            raise ValueError("p and q must not be negative; for log-probabilities give log=True")
        return perspective(self, _log(widest(p)), _log(widest(q))).sum(-1).to(dtype)


class AlphaDivergence(FDivergence):
    """The family (1), for any real α.

    As D_f(π ‖ π_ref), α = 1 is KL(π ‖ π_ref) and α = 0 is KL(π_ref ‖ π). α = 2 is Pearson's
    divergence, 0.5 Hellinger's and -1 Neyman's.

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
            value = (expm1_over(x.log(), alpha) - (x - 1)) / (alpha - 1)
        return value.masked_fill(zero, 1 / alpha if alpha > 0 else math.inf)

    def f_prime(self, x: Tensor) -> Tensor:
        return expm1_over(x.log(), self.alpha - 1)

    def f_second(self, x: Tensor) -> Tensor:
        return x.pow(self.alpha - 2)

    def conjugate(self, y: Tensor) -> Tensor:
        value = expm1_over(self._log_weight(y), self.alpha)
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

    def f_second(self, x: Tensor) -> Tensor:
        return (x * (1 + x)).reciprocal()

    def conjugate(self, y: Tensor) -> Tensor:
        return -(-y.expm1()).clamp(min=-1).log1p()

    def conjugate_prime(self, y: Tensor) -> Tensor:
        return y.exp() / (2 - y.exp()).clamp(min=0)


def generator(div: FDivergence, x: Tensor) -> Tensor:
    """f(x), with its limit at 0 where a subclass's formula gives 0·log 0."""
    zero = x == 0
    return div.f(x.masked_fill(zero, 1)).masked_fill(zero, _limits(div)[0])


def generator_of_log(div: FDivergence, log_x: Tensor) -> Tensor:
    """f(exp(log_x)), which for the α family keeps its digits beside x = 1."""
    if type(div) is not AlphaDivergence:
        return div.f(log_x.exp())
    alpha, rise = div.alpha, log_x.expm1()
    if alpha > 0.5:
        return (log_x.exp() * expm1_over(log_x, alpha - 1) - rise) / alpha
    return (expm1_over(log_x, alpha) - rise) / (alpha - 1)


def perspective(div: FDivergence, log_p: Tensor, log_q: Tensor) -> Tensor:
    """q·f(p/q) for each entry. It overflows only where its value does, though p/q may."""
    no_p, no_q = log_p == -math.inf, log_q == -math.inf
    log_p, log_q = log_p.masked_fill(no_p, 0), log_q.masked_fill(no_q, 0)
    if type(div) is AlphaDivergence:
        # Swapping p and q turns α into 1 - α, so the division by α - 1 is never by 0.
        alpha, swap = min(div.alpha, 1 - div.alpha), div.alpha > 0.5
        base, log_ratio = (log_p, log_q - log_p) if swap else (log_q, log_p - log_q)
        power, line = (scaled_expm1(base, log_ratio, k) for k in (alpha, 1))
        terms = (power - line) / (alpha - 1)
    else:
        log_ratio = widest(log_p) - log_q
        inside = log_ratio.clamp(-_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
        terms = (log_q + (log_ratio - inside).relu()).exp() * div.f(inside.exp())
    for missing, other, limit in zip((no_p, no_q), (log_q, log_p), _limits(div), strict=True):
        terms = terms.where(~missing, limit if limit == math.inf else limit * other.exp())
    return terms.masked_fill(no_p & no_q, 0)


def perspective_slope(div: FDivergence, log_p: Tensor, log_q: Tensor) -> Tensor:
    """p·f'(p/q): the derivative of `perspective` in log p."""
    if type(div) is AlphaDivergence:
        return scaled_expm1(log_p, log_p - log_q, div.alpha - 1)
    log_ratio = widest(log_p - log_q).clamp(-_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
    return log_p.exp() * div.f_prime(log_ratio.exp())


# The built-in divergences give these numbers without a tensor, so that a graph does not break.


def slope_at(div: FDivergence, x: float) -> float:
    """f'(x), for x > 0."""
    if type(div) is AlphaDivergence:
        power, log_x = div.alpha - 1, math.log(x)
        return math.expm1(min(power * log_x, 700)) / power if power else log_x
    if type(div) is JensenShannon:
        return math.log(2 * x / (1 + x))
    return float(div.f_prime(_number(x)))


def curvature(div: FDivergence) -> float:
    """f''(1). To second order, every divergence is this many times Pearson's."""
    if type(div) in (AlphaDivergence, JensenShannon):
        return 1.0 if type(div) is AlphaDivergence else 0.5
    return float(div.f_second(_number(1.0)))


def lower_edge(div: FDivergence) -> float:
    """f'(0). Clamping y here is the closed form of κ; at -∞ no action can lose all its mass."""
    if type(div) is AlphaDivergence:
        return 1 / (1 - div.alpha) if div.alpha > 1 else -math.inf
    edge = -math.inf if type(div) is JensenShannon else float(div.f_prime(_number(0.0)))
    return slope_at(div, 1e-300) if math.isnan(edge) else edge


def _limits(div: FDivergence) -> tuple[float, float]:
    """f(0) and f'(∞)."""
    if type(div) is AlphaDivergence:
        alpha = div.alpha
        return 1 / alpha if alpha > 0 else math.inf, 1 / (1 - alpha) if alpha < 1 else math.inf
    if type(div) is JensenShannon:
        return math.log(2), math.log(2)
    at_zero, near, far = float(div.f(_number(0.0))), slope_at(div, 1e50), slope_at(div, 1e100)
    at_zero = float(div.f(_number(1e-300))) if math.isnan(at_zero) else at_zero
    return at_zero, far if abs(far - near) < 1e-3 else math.inf


def clamped_weight(div: FDivergence, y: Tensor, floor: float) -> Tensor:
    """f*'(y), and exactly 0 from `floor` down. At α = 50, rounding there would leave 0.47."""
    if type(div) is AlphaDivergence and abs(power := div.alpha - 1) >= 0.25:
        # This far from KL a plain power is as accurate, and several times faster.
        return (y + 1 / power).mul_(power).relu_().pow_(1 / power)
    if floor == -math.inf:
        return div.conjugate_prime(y)
    y = y.clamp(min=floor)
    return div.conjugate_prime(y) * (y - floor).sign()


def growth(div: FDivergence, weight: Tensor) -> Tensor:
    """d(log weight)/dy = 1/(weight·f''(weight)), kept finite.

    It is taken from the weight, because near an edge of the domain y has no digits left.
    """
    largest = math.sqrt(torch.finfo(weight.dtype).max)
    if type(div) is AlphaDivergence:
        return weight.pow(1 - div.alpha).clamp_max_(largest)
    return (weight * div.f_second(weight)).reciprocal().nan_to_num_(0.0).clamp_max_(largest)


def expm1_over(x: Tensor, scale: float) -> Tensor:
    """(exp(scale·x) - 1)/scale, which is x at scale 0."""
    if scale == 1:
        return x.expm1()
    return (scale * x).expm1() / scale if scale else x


def scaled_expm1(log_factor: Tensor, x: Tensor, scale: float) -> Tensor:
    """exp(log_factor)·`expm1_over`(x, scale), where the second alone might overflow."""
    if not scale:
        return log_factor.exp() * x
    x = scale * x
    shift = x.detach().relu()
    return (log_factor + shift).exp() * ((x - shift).expm1() - (-shift).expm1()) / scale


def _log(x: Tensor) -> Tensor:
    """With a gradient of 0 at 0, in place of NaN."""
    return x.masked_fill(x == 0, 1).log().masked_fill(x == 0, -math.inf)


def _number(x: float) -> Tensor:
    return torch.tensor(x, dtype=torch.float64, device="cpu")
