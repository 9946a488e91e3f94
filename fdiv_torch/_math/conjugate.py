"""The conjugate as the dual uses it: finite, convex and smooth on the whole line."""

import math

import torch
from torch import Tensor

from fdiv_torch._math.pairs import Pairs
from fdiv_torch._math.roots import find_root
from fdiv_torch.divergences import FDivergence, clamped_weight, lower_edge, sensitivity, slope_at

_LOG_ETA_RANGE = 20.0  # How far from the advantages' size the search for η goes, in e-folds.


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

    def eta_at_bound(self, advantage: Tensor, pairs: Pairs, bound: float, guess: Tensor) -> Tensor:
        """The η that minimises η·bound + E η·φ(advantage/η). There the divergence is `bound`."""
        size = advantage.abs().max()
        if size == 0:
            return guess

        def shortfall(log_eta: Tensor) -> tuple[Tensor, Tensor]:
            y = advantage / log_eta.exp()
            weight = self.weight(y)
            # Fenchel's equality (3) gives f(weight), for the f that belongs to φ.
            moved = pairs.expect(y * weight - self.value(y, 1.0)).clamp(min=0)
            return (bound / moved).log(), pairs.expect(self.curvature(weight) * y * y) / moved

        low, high = size.log() - _LOG_ETA_RANGE, size.log() + _LOG_ETA_RANGE
        start = guess.log().to(size).clamp(low, high)
        tol = 1e-10 if size.dtype == torch.float64 else 1e-4
        return find_root(shortfall, start, low, high, tol).exp()
