"""The conjugate as the dual uses it: finite, convex and smooth on the whole line."""

import math

import torch
from torch import Tensor

from fdiv_torch._math.pairs import Pairs
from fdiv_torch.divergences import (
    AlphaDivergence,
    FDivergence,
    clamped_weight,
    generator,
    lower_edge,
    sensitivity,
    slope_at,
)

_LOG_ETA_RANGE = 20.0  # How far from the advantages' size the search for η goes, in e-folds.
_MAX_STEPS = 100


class PenalisedConjugate:
    """φ(y): f*(y), flat below f'(0), and continued by its Taylor parabola above a knot.

    The knot leaves the fraction `slack` of the way from f'(1) to the end of the domain, and comes
    no later than weight 1/slack², which keeps an exponential finite too.

    `centred` moves weight 1 to y = 0, for an f with f'(1) ≠ 0: it tilts f by a line, which
    changes no divergence between distributions.
    """

    def __init__(self, div: FDivergence, slack: float, centred: bool) -> None:
        neutral, edge = slope_at(div, 1.0), slope_at(div, 1e30)
        knot = min(slope_at(div, slack**-2), neutral + (1 - slack) * (edge - neutral), 1e30)
        weight = div.conjugate_prime(torch.tensor(knot, dtype=torch.float64, device="cpu"))
        self.div = div
        self.shift = neutral if centred else 0.0
        self._domain = lower_edge(div), knot
        self.floor, self.knot = (end - self.shift for end in self._domain)
        self.knot_weight, self.knot_curvature = float(weight), float(sensitivity(div, weight))
        if not (knot > neutral and 0 < self.knot_curvature < math.inf):
            raise ValueError(
                f"div must have a strictly convex f whose conjugate_prime inverts f_prime: {div!r}"
            )

    def _inside(self, y: Tensor) -> Tensor:
        return (y + self.shift if self.shift else y).clamp(*self._domain)

    def _above_floor(self, y: Tensor) -> Tensor:
        """`_inside`, for y that is below the knot. The α family minds its own floor."""
        return y if type(self.div) is AlphaDivergence else self._inside(y)

    def value(self, advantage: Tensor, eta: Tensor | float) -> Tensor:
        """η·φ(advantage/η), multiplied out so that y² never has to fit a float."""
        y = advantage / eta
        beyond = (y - self.knot).relu()
        exact = self.div.conjugate(self._inside(y))
        penalty = (eta * beyond) * (self.knot_weight + self.knot_curvature / 2 * beyond)
        return eta * (exact - self.shift if self.shift else exact) + penalty

    def weight(self, y: Tensor) -> Tensor:
        """φ'(y)."""
        exact = clamped_weight(self.div, self._inside(y), self._domain[0])
        return exact.add((y - self.knot).relu(), alpha=self.knot_curvature)

    def curvature(self, weight: Tensor) -> Tensor:
        """φ''(y), given φ'(y)."""
        return sensitivity(self.div, weight.clamp(max=self.knot_weight))

    def expected(
        self, advantage: Tensor, pairs: Pairs, eta: Tensor | float, bound: float | None
    ) -> Tensor:
        """E η·φ(advantage/η), and η·bound if there is one: the dual without its source term."""
        advantage = pairs.counted(advantage)
        if bound is None:
            return pairs.expect(self.value(advantage, eta))
        # Few batches reach the penalty. Asking breaks a compiled graph, as the search for η does.
        if float(advantage.detach().max()) > float(eta) * self.knot:
            return pairs.expect(self.value(advantage, eta)) + eta * bound
        exact = self.div.conjugate(self._above_floor(advantage / eta))
        return (pairs.expect(exact) + (bound - self.shift)) * eta

    def describe(self, y: Tensor, pairs: Pairs) -> dict[str, float]:
        """The figures of `Diagnostics` that depend on the weights φ'(y) alone."""
        y = pairs.counted(y)
        weight = self.weight(y)
        tiny = torch.finfo(weight.dtype).tiny
        scaled = weight / weight.max().clamp(min=tiny)
        size = pairs.expect(scaled) ** 2 / pairs.expect(scaled**2).clamp(min=tiny)
        return {
            "divergence": float(pairs.expect(generator(self.div, weight))),
            "effective_sample_size": float(size),
            "penalised": float(pairs.to_rows(y > self.knot).float().mean()),
            "clamped": float(pairs.to_rows(y <= self.floor).float().mean()),
        }

    def eta_at_bound(self, advantage: Tensor, pairs: Pairs, bound: float, guess: Tensor) -> Tensor:
        """The η that minimises η·bound + E η·φ(advantage/η). There the divergence is `bound`."""
        advantage = pairs.counted(advantage)
        least, most = map(float, advantage.aminmax())
        size = max(most, -least)
        if not 0 < size < math.inf:
            return guess
        unit = advantage / size
        low, high = -_LOG_ETA_RANGE, _LOG_ETA_RANGE
        log_eta, last = min(max(math.log(float(guess) / size), low), high), high - low
        tol = 1e-10 if advantage.dtype == torch.float64 else 1e-4
        for _ in range(_MAX_STEPS):  # Newton's method on log divergence, or else bisection.
            scale = math.exp(-log_eta)
            moved, rate = self._spent(unit * scale, most / size * scale, pairs)
            usable = 0 < moved < math.inf and 0 < rate < math.inf
            miss = math.log(moved / bound) if usable else math.inf
            low, high = (low, log_eta) if moved <= bound else (log_eta, high)
            step = miss * moved / rate if usable else math.inf
            if miss * miss <= tol and low <= log_eta + step <= high and step * step <= tol:
                high = log_eta + step  # The step squares the error.
                break
            if not (low < log_eta + step < high and abs(step) <= last):
                step = (low + high) / 2 - log_eta
            log_eta, last = log_eta + step, abs(step)
            if high - low <= tol / 100:
                break
        return advantage.new_tensor(size * math.exp(high))

    def _spent(self, y: Tensor, highest: float, pairs: Pairs) -> tuple[float, float]:
        """The divergence of the weights φ'(y), and how fast it falls with log η."""
        div, penalised = self.div, highest > self.knot
        inside = self._inside(y) if penalised else self._above_floor(y)
        weight = clamped_weight(div, inside, self._domain[0])
        rate = float(pairs.expect(sensitivity(div, weight).mul_(y).mul_(y)))
        # Fenchel's equality (3) gives f(weight), for the f that belongs to φ.
        moved = (y * weight).sub_(div.conjugate(inside))
        if penalised:
            beyond = (y - self.knot).relu_()
            moved.addcmul_(beyond, y.sub(beyond, alpha=0.5), value=self.knot_curvature)
            moved.sub_(beyond, alpha=self.knot_weight)
        return float(pairs.expect(moved)) + self.shift, rate
