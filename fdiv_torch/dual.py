"""The dual (13) as a loss over a value network."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import positive, working_dtype
from fdiv_torch._math.conjugate import PenalisedConjugate
from fdiv_torch._math.forms import targets, terms
from fdiv_torch.divergences import FDivergence
from fdiv_torch.transitions import Transitions


class Diagnostics(NamedTuple):
    """What the weights w look like on a batch.

    Attributes:
        eta: the temperature in force.
        divergence: E f(w), the size of the step.
        effective_sample_size: (E w)²/E w², as a share of the batch.
        residual: the L1 norm of the gradient. For a table it is the error in the constraints.
        penalised: the share of rows whose weight the domain penalty alters.
        clamped: the share of rows that κ holds at weight 0.
    """

    eta: float
    divergence: float
    effective_sample_size: float
    residual: float
    penalised: float
    clamped: float


class DualLoss(nn.Module):
    """g(v, λ) = η·E f*((A - λ)/η) + λ, with A = r + v(s') - v(s) averaged within each pair.

    Minimise it over `parameters()`, then read the improved policy from `weights`.

    Args:
        value_net: maps (N, ...) observations, or a dict of those, to (N,) or (N, 1).
        div: the divergence.
        eta: the temperature. Assign to `self.eta` to change it.
        bound: in place of `eta`. Each call then uses the η at which the divergence equals the
            bound, and adds η·bound: the dual of the problem with D_f ≤ bound.
        gamma: below 1, the discounted form: A = r + γ·(1 - terminated)·v(s') - v(s), and λ gives
            way to a source term. That is (1 - γ)·E v(s₀) if the batch has `start_obs`, and else
            the batch's own E[v(s) - γ·(1 - terminated)·v(s')]. None or 1 is average reward.
        td_lambda: in the discounted form, put a detached λ-return in place of r + γ·v(s').
            Rows must then be in time order, or come from `Transitions.from_rollout`.
        balance: in the average-reward form, add E[v(s) - v(s')]. Weight 1 is then feasible
            despite the loose ends of sampled trajectories. For on-policy data only.
        slack: how near the end of the conjugate's domain the quadratic penalty takes over, as a
            fraction of the way there.
    """

    eta: Tensor
    baseline: nn.Parameter | None

    def __init__(
        self,
        value_net: nn.Module,
        div: FDivergence,
        eta: float | None = None,
        *,
        bound: float | None = None,
        gamma: float | None = None,
        td_lambda: float | None = None,
        balance: bool = False,
        slack: float = 1e-3,
    ) -> None:
        super().__init__()
        if (eta is None) == (bound is None):
            raise ValueError("give exactly one of eta and bound")
        if not isinstance(div, FDivergence):
            raise TypeError(f"div must be an FDivergence, such as AlphaDivergence(0.5): {div!r}")
        self.gamma = 1.0 if gamma is None else float(gamma)
        if not 0 <= self.gamma <= 1:
            raise ValueError(f"gamma must be in [0, 1], got {gamma}")
        if td_lambda is not None and not (0 <= td_lambda <= 1 and self.gamma < 1):
            raise ValueError(f"td_lambda must be in [0, 1] and needs gamma < 1, got {td_lambda}")
        if not 0 < slack < 1:
            raise ValueError(f"slack must be in (0, 1), got {slack}")
        self.value_net = value_net
        self.bound, self.td_lambda, self.balance = bound, td_lambda, balance
        self.conjugate = PenalisedConjugate(div, slack, centred=self.gamma < 1 or eta is None)
        like = next(value_net.parameters(), torch.empty(0))
        zero = like.new_zeros((), dtype=working_dtype(like))
        self.register_parameter("baseline", nn.Parameter(zero) if self.gamma == 1 else None)
        self.register_buffer("eta", zero + (1 if eta is None else positive("eta", eta)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "eta":
            value = self.eta.new_tensor(positive("eta", value))
        elif name == "bound" and value is not None:
            value = positive("bound", value)
        super().__setattr__(name, value)

    @property
    def div(self) -> FDivergence:
        """The divergence."""
        return self.conjugate.div

    def forward(self, batch: Transitions, eta: Tensor | None = None) -> Tensor:
        """The dual's value. Pass `eta=self.temperature(whole)` to hold η over minibatches."""
        advantage, source = terms(self, batch)
        if eta is None:
            eta = self._temperature(advantage, batch)
        return self.conjugate.expected(advantage, batch.pairs, eta, self.bound) + source

    @torch.no_grad()
    def advantages(self, batch: Transitions) -> Tensor:
        """(N,) A - λ of each row's pair, detached. The weights are f*'(advantages/η)."""
        advantage, _ = terms(self, batch)
        if self.conjugate.shift:  # Weight 1 lies at f'(1), which is not 0 for every f.
            advantage = advantage + self.conjugate.shift * self._temperature(advantage, batch)
        return batch.pairs.to_rows(advantage)

    @torch.no_grad()
    def weights(self, batch: Transitions) -> Tensor:
        """(N,) new over old probability of each row's state-action pair, (11). Detached."""
        advantage, _ = terms(self, batch)
        y = advantage / self._temperature(advantage, batch)
        return batch.pairs.to_rows(self.conjugate.weight(y))

    @torch.no_grad()
    def temperature(self, batch: Transitions) -> Tensor:
        """The η in force on this batch: `self.eta`, which under a bound is found anew."""
        return self.eta if self.bound is None else self._temperature(terms(self, batch)[0], batch)

    def with_targets(self, batch: Transitions) -> Transitions:
        """The batch with its λ-returns fixed at today's values, and so free to be shuffled.

        Without `td_lambda` there are no targets, and the batch comes back as it is.
        """
        if self.td_lambda is None:
            return batch
        plain = batch if batch.target is None else replace(batch, target=None)
        return replace(batch, target=targets(self, plain))

    def diagnostics(self, batch: Transitions) -> Diagnostics:
        """Measure the current solution on a batch. No parameter's `.grad` is touched."""
        with torch.enable_grad():
            advantage, source = terms(self, batch)
            eta = self._temperature(advantage, batch)
            loss = self.conjugate.expected(advantage, batch.pairs, eta, self.bound) + source
        trained = [p for p in self.parameters() if p.requires_grad]
        grads = torch.autograd.grad(loss, trained, allow_unused=True) if trained else ()
        residual = sum(float(g.abs().sum()) for g in grads if g is not None)
        figures = self.conjugate.describe(advantage.detach() / eta, batch.pairs)
        return Diagnostics(eta=float(eta), residual=residual, **figures)

    def _temperature(self, advantage: Tensor, batch: Transitions) -> Tensor:
        if self.bound is None:
            return self.eta
        # η minimises the dual, so holding it fixed still gives the true gradient.
        eta = self.conjugate.eta_at_bound(advantage.detach(), batch.pairs, self.bound, self.eta)
        self._buffers["eta"] = eta.to(self.eta) if float(eta) > 0 else self.eta
        return eta

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Match keys whether or not `torch.compile` wraps the network, now or when saved."""

        def plain(key: str) -> str:
            return key.replace("_orig_mod.", "")

        own = {plain(key): key for key in self.state_dict(prefix=prefix)}
        for key in [key for key in state if plain(key) in own]:
            state[own[plain(key)]] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *rest)
