"""The conjugate as the dual uses it: finite, convex and smooth on the whole line."""

import math

import numpy as np
import torch
from torch import Tensor

from fdiv_torch._math.checks import readable
from fdiv_torch._math.pairs import counted, expect
from fdiv_torch._math.roots import find_root
from fdiv_torch.divergences import (
    AlphaDivergence,
    FDivergence,
    clamped_weight,
    curvature,
    generator,
    growth,
    lower_edge,
    slope_at,
)

_LOG_ETA_RANGE = 20.0  # How far from the advantages' size the search for η goes, in e-folds.
_BELOW_KNOT = 0.8  # The search starts with no y beyond this share of the knot.


class PenalisedConjugate:
    """φ(y): f*(y), flat below f'(0), and continued by its Taylor parabola above a knot.

    The knot leaves the fraction `slack` of the way from f'(1) to the end of the domain, and comes
    no later than weight 1/slack², which keeps an exponential finite too.

    Weight 1 lies at y = 0. An f with a `shift` f'(1) ≠ 0 is tilted by a line to that end, which
    changes no divergence between distributions. A `mass` is that of `Pairs`.
    """

    def __init__(self, div: FDivergence, slack: float) -> None:
        neutral, edge = slope_at(div, 1.0), slope_at(div, 1e30)
        knot = min(slope_at(div, slack**-2), neutral + (1 - slack) * (edge - neutral), 1e30)
        weight = div.conjugate_prime(torch.tensor(knot, dtype=torch.float64, device="cpu"))
        self.div, self.shift, self._domain = div, neutral, (lower_edge(div), knot)
        self.floor, self.knot = (end - neutral for end in self._domain)
        self._knot_weight, self._knot_curvature = float(weight), float(weight * growth(div, weight))
        self._f_curvature = curvature(div)
        # Beside α = 0 and α = 1, plain powers lose their digits.
        alpha = div.alpha if type(div) is AlphaDivergence else math.nan
        self._alpha = alpha if alpha in (0, 1) or abs(alpha * (alpha - 1)) > 0.01 else None
        if not (knot > neutral and 0 < self._knot_curvature < math.inf):
            raise ValueError(
                f"div must have a strictly convex f whose conjugate_prime inverts f_prime: {div!r}"
            )

    def expected(self, advantage: Tensor, eta: Tensor | float, mass: Tensor | None) -> Tensor:
        """E η·φ(advantage/η)."""
        advantage, alpha = counted(advantage, mass), self._alpha
        plain = not isinstance(eta, Tensor) or not (eta.ndim or eta.requires_grad)
        if plain and readable(advantage):  # Nearly every batch is short of the penalty.
            (least, most), eta = map(float, advantage.detach().aminmax()), float(eta)
            if most <= self.knot * eta:
                if not alpha or alpha == 1 or least <= self.floor * eta:
                    return expect(self._exact(self._inside(advantage / eta)), mass) * eta
                log_base = (advantage * ((alpha - 1) / eta)).log1p()  # (2), in fewer steps.
                return expect((log_base * (alpha / (alpha - 1))).expm1(), mass) * (eta / alpha)
        y = advantage / eta
        beyond = (y - self.knot).relu()  # It is multiplied out, so that y² need not fit a float.
        penalty = (eta * beyond) * (self._knot_weight + self._knot_curvature / 2 * beyond)
        return expect(eta * self._exact(self._inside(y)) + penalty, mass)

    def weight(self, y: Tensor) -> Tensor:
        """φ'(y)."""
        exact = clamped_weight(self.div, self._inside(y), self._domain[0])
        return exact.add((y - self.knot).relu(), alpha=self._knot_curvature)

    def curvature(self, weight: Tensor) -> Tensor:
        """φ''(y), given φ'(y)."""
        weight = weight.clamp(max=self._knot_weight)
        return growth(self.div, weight).mul_(weight)

    def describe(self, y: Tensor, mass: Tensor | None, index: Tensor | None) -> dict[str, Tensor]:
        """The figures of `Diagnostics` that depend on the weights φ'(y) alone."""
        y = counted(y, mass)
        weight, rows = self.weight(y), y if index is None else y[index]
        tiny = torch.finfo(weight.dtype).tiny
        scaled = weight / weight.max().clamp(min=tiny)
        size = expect(scaled, mass) ** 2 / expect(scaled**2, mass).clamp(min=tiny)
        return {
            "divergence": expect(generator(self.div, weight), mass),
            "effective_sample_size": size,
            "penalised": (rows > self.knot).float().mean(),
            "clamped": (rows <= self.floor).float().mean(),
        }

    def eta_at_bound(
        self, advantage: Tensor, mass: Tensor | None, bound: float, otherwise: Tensor
    ) -> Tensor:
        """The η that minimises η·bound + E η·φ(advantage/η). There the divergence is `bound`.

        If the advantages are all 0, it is `otherwise`.
        """
        advantage, tol = counted(advantage, mass), torch.finfo(advantage.dtype).eps ** 0.6
        if not readable(advantage):
            size = advantage.abs().max()
            unit, limit = advantage / size, torch.full_like(size, _LOG_ETA_RANGE)

            def shortfall(log_eta: Tensor) -> tuple[Tensor, Tensor]:
                moved, rate = self._spent(unit / log_eta.exp(), mass)
                return (bound / moved.clamp(min=0)).log(), rate / moved

            first = (expect(unit.square(), mass) / (2 * bound * self._f_curvature)).log() / 2
            eta = size * find_root(shortfall, first.clamp(-limit, limit), -limit, limit, tol).exp()
            return torch.where(size == 0, otherwise, eta)

        eta = self._eta_in_numbers(advantage, mass, bound, tol**0.5)
        return otherwise.to(advantage) if eta is None else advantage.new_full((), eta)

    def _eta_in_numbers(
        self, advantage: Tensor, mass: Tensor | None, bound: float, tol: float
    ) -> float | None:
        """The same search on a CPU, where a small batch is several times faster through NumPy."""
        unit = advantage.numpy(force=True).astype(float)
        most = float(unit.max())
        if not 0 < (size := max(most, -float(unit.min()))) < math.inf:
            return None
        unit, most, last_step = unit / size, most / size, 0.0
        shares = np.full(len(unit), 1 / len(unit)) if mass is None else mass.numpy(force=True)

        def shortfall(log_eta: float) -> tuple[float, float]:
            nonlocal last_step
            scale, last_step = math.exp(-log_eta), 0.0
            if self._alpha is not None and most * scale <= self.knot:
                moved, rate = _spent_in_closed_form(unit * scale, shares, self._alpha)
            else:
                moved, rate = map(float, self._spent(torch.from_numpy(unit * scale), mass))
            if not (0 < moved < math.inf and rate > 0):
                return 1 if moved <= bound else -1, math.nan
            last_step = (miss := math.log(bound / moved)) * moved / rate
            return miss, rate / moved

        eta = math.sqrt(shares @ (unit * unit) / (2 * bound * self._f_curvature))
        start = math.log(max(eta, most / self.knot / _BELOW_KNOT, math.exp(-_LOG_ETA_RANGE)))
        log_eta = find_root(
            shortfall, min(start, _LOG_ETA_RANGE), -_LOG_ETA_RANGE, _LOG_ETA_RANGE, tol
        )
        # One more Newton step squares the error, and costs no pass.
        return size * math.exp(log_eta - last_step * (abs(last_step) <= tol))

    def _spent(self, y: Tensor, mass: Tensor | None) -> tuple[Tensor, Tensor]:
        """The divergence of the weights φ'(y), and how fast it falls with log η."""
        inside, beyond = self._inside(y), (y - self.knot).relu()
        weight = clamped_weight(self.div, inside, self._domain[0])
        # Fenchel's equality (3) gives f(weight), for the f that belongs to φ.
        moved = y * weight - self._exact(inside)
        moved += beyond * (self._knot_curvature * (y - beyond / 2) - self._knot_weight)
        return expect(moved, mass), expect(growth(self.div, weight) * weight * y * y, mass)

    def _exact(self, inside: Tensor) -> Tensor:
        exact = self.div.conjugate(inside)
        return exact - self.shift if self.shift else exact

    def _inside(self, y: Tensor) -> Tensor:
        return (y + self.shift if self.shift else y).clamp(*self._domain)


def _spent_in_closed_form(y: np.ndarray, mass: np.ndarray, alpha: float) -> tuple[float, float]:
    """`_spent` for the α family, below the knot."""
    base = np.maximum(1 + (alpha - 1) * y, 1e-300)
    weight = np.exp(y) if alpha == 1 else base ** (1 / (alpha - 1)) * (base > 1e-300)
    conjugate = (weight * base - 1) / alpha if alpha else np.log(weight)
    weight *= y
    return float(mass @ (weight - conjugate)), float(mass @ (weight * y / base))
