"""The dual (13) as a loss over a value network."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, positive, working_dtype
from fdiv_torch._math.conjugate import PenalisedConjugate
from fdiv_torch._math.returns import lambda_returns
from fdiv_torch.divergences import FDivergence, generator
from fdiv_torch.transitions import Transitions

_CHUNK = 8192  # Rows in one call of a network. Larger activations cost more for each row.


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
        value_net: maps (N, ...) observations to (N,) or (N, 1).
        div: the divergence.
        eta: the temperature. Assign to `self.eta` to change it.
        bound: in place of `eta`. Each call then uses the η at which the divergence equals the
            bound, and adds η·bound: the dual of the problem with D_f ≤ bound.
        gamma: below 1, the discounted form: A = r + γ·(1 - terminated)·v(s') - v(s), and λ gives
            way to a source term. That is (1 - γ)·E v(s₀) if the batch has `start_obs`, and else
            the batch's own E[v(s) - γ·(1 - terminated)·v(s')]. None or 1 is average reward.
        td_lambda: in the discounted form, put a detached λ-return in place of r + γ·v(s').
            Rows must then be in time order, one trajectory after another.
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
        advantage, source = self.terms(batch)
        if eta is None:
            eta = self.eta_of(advantage, batch)
        return self.value_of(advantage, batch, eta) + source

    @torch.no_grad()
    def weights(self, batch: Transitions) -> Tensor:
        """(N,) new over old probability of each row's state-action pair, (11). Detached."""
        advantage, _ = self.terms(batch)
        y = advantage / self.eta_of(advantage, batch)
        return batch.pairs.to_rows(self.conjugate.weight(y))

    @torch.no_grad()
    def temperature(self, batch: Transitions, bound: float | None = None) -> Tensor:
        """The η in force on this batch: `self.eta`, which under a bound is found anew.

        Given a `bound`, it is the η at which the weights would spend that, and nothing changes.
        """
        if bound is not None:
            advantage, bound = self.terms(batch)[0], positive("bound", bound)
            return self.conjugate.eta_at_bound(advantage, batch.pairs, bound, self.eta)
        return self.eta if self.bound is None else self.eta_of(self.terms(batch)[0], batch)

    @torch.no_grad()
    def with_targets(self, batch: Transitions) -> Transitions:
        """The batch with its λ-returns fixed at today's values, and so free to be shuffled.

        Without `td_lambda` there are no targets, and the batch comes back as it is.
        """
        return batch if self.td_lambda is None else replace(batch, target=self._returns(batch))

    def diagnostics(self, batch: Transitions) -> Diagnostics:
        """Measure the current solution on a batch. No parameter's `.grad` is touched."""
        with torch.enable_grad():
            advantage, source = self.terms(batch)
            eta = self.eta_of(advantage, batch)
            loss = self.value_of(advantage, batch, eta) + source
        trained = [p for p in self.parameters() if p.requires_grad]
        grads = torch.autograd.grad(loss, trained, allow_unused=True) if trained else ()
        pairs, conjugate = batch.pairs, self.conjugate
        y = advantage.detach() / eta
        weight = conjugate.weight(y)
        tiny = torch.finfo(weight.dtype).tiny
        scaled = weight / weight.max().clamp(min=tiny)
        size = pairs.expect(scaled) ** 2 / pairs.expect(scaled**2).clamp(min=tiny)
        return Diagnostics(
            eta=float(eta),
            divergence=float(pairs.expect(generator(self.div, weight))),
            effective_sample_size=float(size),
            residual=sum(float(g.abs().sum()) for g in grads if g is not None),
            penalised=float(pairs.to_rows(y > conjugate.knot).float().mean()),
            clamped=float(pairs.to_rows(y <= conjugate.floor).float().mean()),
        )

    def terms(self, batch: Transitions) -> tuple[Tensor, Tensor]:
        """The two parts that are linear in v and λ: (P,) A - λ, and the term outside f*."""
        self._check(batch)
        pairs, value = batch.pairs, state_values(self.value_net, batch.obs)
        if batch.target is not None or self.td_lambda is not None:
            target = self._returns(batch) if batch.target is None else batch.target
            value = pairs.average(value)
            return pairs.average(target.detach().to(value.dtype)) - value, pairs.expect(value)
        drift = pairs.average(self.next_values(batch) - value)
        advantage = pairs.average(batch.reward.to(value.dtype)) + drift
        if self.baseline is not None:
            source = self.baseline - pairs.expect(drift) if self.balance else self.baseline
            return advantage - self.baseline, source
        if batch.start_obs is None:
            return advantage, -pairs.expect(drift)
        return advantage, (1 - self.gamma) * batch.starts.expect(
            state_values(self.value_net, batch.start_obs)
        )

    def tangent(self, batch: Transitions, eta: Tensor) -> Tensor:
        """A cheaper stand-in for `forward`, with its gradient but not its value."""
        advantage, source = self.terms(batch)
        weight = self.conjugate.weight(advantage.detach() / eta)
        return batch.pairs.expect(weight * advantage) + source

    def _check(self, batch: Transitions) -> None:
        targets = batch.target is not None or self.td_lambda is not None
        if self.gamma == 1 and (targets or batch.start_obs is not None):
            raise ValueError("start_obs and target belong to the discounted form: set gamma < 1")
        if targets and batch.start_obs is not None:
            raise ValueError("start_obs cannot go with td_lambda or target, which carry no flow")
        if self.gamma == 1 and batch.has_ends:
            warnings.warn(
                "the average-reward dual ignores terminated, and takes next_obs to be the state "
                "that play restarts in; for an episodic task set gamma < 1",
                stacklevel=2,
            )

    def value_of(self, advantage: Tensor, batch: Transitions, eta: Tensor) -> Tensor:
        value = batch.pairs.expect(self.conjugate.value(advantage, eta))
        return value if self.bound is None else value + eta * self.bound

    def eta_of(self, advantage: Tensor, batch: Transitions) -> Tensor:
        if self.bound is not None:
            # η minimises the dual, so holding it fixed still gives the true gradient.
            eta = self.conjugate.eta_at_bound(advantage.detach(), batch.pairs, self.bound, self.eta)
            self._buffers["eta"] = eta.to(self.eta) if eta > 0 else self.eta
            return eta
        return self.eta

    def next_values(self, batch: Transitions) -> Tensor:
        """γ·(1 - terminated)·v(s'), or plain v(s') in the average-reward form."""
        value = state_values(self.value_net, batch.next_obs)
        if self.gamma == 1:
            return value
        if batch.terminated is not None:
            value = value.masked_fill(batch.terminated, 0)
        return self.gamma * value

    @torch.no_grad()
    def _returns(self, batch: Transitions) -> Tensor:
        assert self.td_lambda is not None
        return lambda_returns(batch, self.next_values(batch), self.gamma, self.td_lambda)


def state_values(value_net: nn.Module, obs: Tensor) -> Tensor:
    """(N,) v(s), in at least float32. Real observations are cast to the network's dtype."""
    if obs.is_floating_point():
        obs = obs.to(next(value_net.parameters(), obs).dtype)
    if obs.shape[0] > _CHUNK:
        return torch.cat([state_values(value_net, part) for part in obs.split(_CHUNK)])
    value = column("the output of value_net", value_net(obs), obs.shape[0])
    return value.to(working_dtype(value))
