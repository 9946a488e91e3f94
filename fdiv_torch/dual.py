"""The dual (13): a function of tensors, and a loss over a value network."""

import copy
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, eager, finite, positive, readable, working_dtype
from fdiv_torch._math.conjugate import PenalisedConjugate
from fdiv_torch._math.pairs import expect
from fdiv_torch._math.returns import lambda_returns
from fdiv_torch._math.values import both_values, state_values
from fdiv_torch.divergences import FDivergence
from fdiv_torch.transitions import Transitions


def dual_loss(
    advantage: Tensor,
    source: Tensor,
    conjugate: PenalisedConjugate,
    eta: Tensor | float,
    bound: float | None = None,
    mass: Tensor | None = None,
) -> Tensor:
    """g = η·E f*(advantage/η) + source + η·bound, which is (13) where the source is λ.

    Args:
        advantage: (P,) A - λ, for each state-action pair.
        source: the scalar outside f*: λ, or the value of the states that play starts from.
        conjugate: f*, with the penalty for leaving its domain.
        eta: the temperature, as a scalar or (P,).
        bound: the divergence that η is the multiplier of, if there is one.
        mass: (P,) the pairs' probabilities, by default equal. If all are 0, so is the loss.
    """
    if bound is not None:
        mean_eta = expect(eta, mass) if isinstance(eta, Tensor) and eta.ndim else eta
        source = source.add(mean_eta, alpha=bound)
    return conjugate.expected(advantage, eta, mass) + (
        source if mass is None else source * mass.any()
    )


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
            the batch's own E[v(s) - γ·(1 - terminated)·v(s')]. None or 1 is average reward,
            but 1 with `td_lambda` is undiscounted episodes.
        td_lambda: with `gamma`, put a detached λ-return in place of r + γ·v(s').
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
        if td_lambda is not None and not (0 <= td_lambda <= 1 and gamma is not None):
            raise ValueError(f"td_lambda must be in [0, 1] and needs gamma, got {td_lambda}")
        if not 0 < slack < 1:
            raise ValueError(f"slack must be in (0, 1), got {slack}")
        self.value_net = value_net
        self.bound, self.td_lambda, self.balance = bound, td_lambda, balance
        self.conjugate = PenalisedConjugate(div, slack)
        self._untilted, average = eta is not None, self.gamma == 1 and td_lambda is None
        like = next(value_net.parameters(), torch.empty(0))
        zero = like.new_zeros((), dtype=working_dtype(like))
        self.register_parameter("baseline", nn.Parameter(zero) if average else None)
        self.register_buffer("eta", zero + (1 if eta is None else positive("eta", eta)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "eta":
            if isinstance(value, Tensor) and not readable(value):
                return self._keep_eta(value.detach().to(self.eta, copy=True).reshape(()))
            return self._keep_eta(self.eta.new_full((), positive("eta", value)))
        if name == "bound" and value is not None:
            value = positive("bound", value)
        super().__setattr__(name, value)

    @property
    def div(self) -> FDivergence:
        """The divergence."""
        return self.conjugate.div

    def forward(self, batch: Transitions, eta: Tensor | None = None) -> Tensor:
        """The dual's value. Pass `eta=self.temperature(whole)` to hold η over minibatches.

        `eta` may also be (N,), one for each row of a batch without `group`.
        """
        given = None if eta is None else _checked_eta(eta, batch)
        advantage, source = self.terms(batch, given)
        used = self._temperature(advantage, batch) if given is None else given
        return dual_loss(advantage, source, self.conjugate, used, self.bound, batch.pairs.mass)

    def terms(self, batch: Transitions, eta: Tensor | float | None = None) -> tuple[Tensor, Tensor]:
        """The `advantage` and the `source` of `dual_loss`. Both are linear in v and λ."""
        self._check(batch)
        pairs, net = batch.pairs, self.value_net

        # Fixed targets stand in for r + γ·v(s').
        if batch.target is not None or self.td_lambda is not None:
            value = pairs.average(state_values(net, batch.obs))
            target = self._returns(batch) if batch.target is None else batch.target.detach()
            return pairs.average(target.to(value.dtype)) - value, pairs.expect(value)

        value, next_value = both_values(net, batch.obs, batch.next_obs)
        fall = pairs.average(value.sub(self._going_on(next_value, batch), alpha=self.gamma))
        advantage = pairs.average(batch.reward.to(value.dtype)) - fall

        # Average reward, as in the paper.
        if (baseline := self.baseline) is not None:
            level: Tensor = baseline
            if self.conjugate.shift and self._untilted:  # So that λ is that of the user's own f.
                level = level + self.conjugate.shift * (self.eta if eta is None else eta)
            source = level.mean() + pairs.expect(fall) if self.balance else level.mean()
            return advantage - level, source

        # Discounted, from the batch's own states or from known first ones.
        if batch.start_obs is None:
            return advantage, pairs.expect(fall)
        return advantage, (1 - self.gamma) * batch.starts.expect(state_values(net, batch.start_obs))

    @torch.no_grad()
    def advantages(self, batch: Transitions) -> Tensor:
        """(N,) A - λ of each row's pair, detached. The weights are f*'(advantages/η)."""
        advantage, _ = self.terms(batch)
        if self.conjugate.shift:  # Weight 1 lies at f'(1), which is not 0 for every f.
            advantage = advantage + self.conjugate.shift * self._temperature(advantage, batch)
        return batch.pairs.to_rows(advantage)

    @torch.no_grad()
    def weights(self, batch: Transitions) -> Tensor:
        """(N,) new over old probability of each row's state-action pair, (11). Detached."""
        advantage, _ = self.terms(batch)
        y = advantage / self._temperature(advantage, batch)
        return batch.pairs.to_rows(self.conjugate.weight(y))

    @torch.no_grad()
    def temperature(self, batch: Transitions) -> Tensor:
        """The η in force on this batch: `self.eta`, which under a bound is found anew."""
        return self.eta if self.bound is None else self._temperature(self.terms(batch)[0], batch)

    def with_targets(self, batch: Transitions) -> Transitions:
        """The batch with its λ-returns fixed at today's values, and so free to be shuffled.

        Without `td_lambda` there are no targets, and the batch comes back as it is.
        """
        if self.td_lambda is None:
            return batch
        if readable(target := self._returns(batch)) and batch.validate:
            finite("target", target)
        fixed = copy.copy(batch)  # Its other columns have been checked.
        object.__setattr__(fixed, "target", target)
        return fixed

    def diagnostics(self, batch: Transitions) -> Diagnostics:
        """Measure the current solution on a batch. No parameter's `.grad` is touched."""
        with torch.inference_mode(False), torch.enable_grad():
            advantage, source = self.terms(batch)
            eta, pairs = self._temperature(advantage, batch), batch.pairs
            loss = dual_loss(advantage, source, self.conjugate, eta, self.bound, pairs.mass)
            trained = [p for p in self.parameters() if p.requires_grad]
            grads = torch.autograd.grad(loss, trained, allow_unused=True) if trained else ()
        residual = sum(float(g.abs().sum()) for g in grads if g is not None)
        figures = self.conjugate.describe(advantage.detach() / eta, pairs.mass, pairs.index)
        return Diagnostics(float(eta), residual=residual, **{k: float(figures[k]) for k in figures})

    def _temperature(self, advantage: Tensor, batch: Transitions) -> Tensor:
        last = self.eta
        if self.bound is None:
            return last
        # η minimises the dual, so holding it fixed still gives the true gradient.
        eta = self.conjugate.eta_at_bound(advantage.detach(), batch.pairs.mass, self.bound, last)
        if eager():
            self._keep_eta(eta.to(last))
        elif torch.compiler.is_compiling():
            last.copy_(eta)
        return eta

    def _keep_eta(self, eta: Tensor) -> None:
        """A tensor from inference mode could never be loaded into again."""
        if eta.is_inference():
            with torch.inference_mode(False):
                eta = eta.clone()
        self._buffers["eta"] = eta

    def _going_on(self, next_value: Tensor, batch: Transitions) -> Tensor:
        """(1 - terminated)·v(s'), or plain v(s') in the average-reward form."""
        if batch.terminated is None or self.baseline is not None:
            return next_value
        return next_value.masked_fill(batch.terminated, 0)

    @torch.no_grad()
    def _returns(self, batch: Transitions) -> Tensor:
        bootstrap = self.gamma * self._going_on(state_values(self.value_net, batch.next_obs), batch)
        return lambda_returns(batch, bootstrap, self.gamma, self.td_lambda or 0)

    def _check(self, batch: Transitions) -> None:
        fixed, ended = batch.target is not None or self.td_lambda is not None, batch.terminated
        if fixed and batch.start_obs is not None:
            raise ValueError("start_obs cannot go with td_lambda or target, which carry no flow")
        if self.baseline is None:
            return
        if fixed or batch.start_obs is not None:
            raise ValueError("start_obs and target belong to the discounted form: set gamma < 1")
        if ended is not None and readable(ended) and ended.any():
            warnings.warn(
                "the average-reward dual ignores terminated, and takes next_obs to be the state "
                "that play restarts in; for an episodic task set gamma < 1, or give td_lambda",
                stacklevel=2,
            )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Match keys whether or not `torch.compile` wraps the network, now or when saved."""

        def plain(key: str) -> str:
            return key.replace("_orig_mod.", "")

        own = {plain(key): key for key in self.state_dict(prefix=prefix)}
        for key in [key for key in state if plain(key) in own]:
            state[own[plain(key)]] = state.pop(key)
        super()._load_from_state_dict(state, prefix, *rest)


def _checked_eta(eta: Tensor | float, batch: Transitions) -> Tensor | float:
    if not isinstance(eta, Tensor):
        return positive("eta", eta)
    if eta.numel() > 1 and batch.group is not None:
        raise ValueError(f"eta must be one number for a batch with group: {tuple(eta.shape)}")
    eta = eta.reshape(()) if eta.numel() == 1 else column("eta", eta, len(batch))
    if readable(eta) and not float(eta.detach().min()) > 0:
        raise ValueError("eta must be positive")
    return eta
