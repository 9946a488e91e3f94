"""The critic for a table or fixed features, whose dual is convex."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from fdiv_torch._nn.parameters import is_table
from fdiv_torch.learning.on_policy.critic import Critic, Evaluation, explained, grouped, targets
from fdiv_torch.learning.step_size import Temperature
from fdiv_torch.solvers import ConvergenceWarning, solve_dual
from fdiv_torch.transitions import Transitions

_SOLVER_STEPS = {"adam": 500, "newton": 50}
_ROUNDS = 3  # Solves of one batch, as η settles under a bound.
_TOLERANCE = 5e-3  # Far below the noise of a sampled batch.
_TRUSTED_RESIDUAL = 0.1  # Weights that break the constraints by more than this are not used.


class LinearCritic(Critic):
    """A table or fixed features. The dual is convex, and is solved anew on each batch."""

    def fit(
        self,
        batch: Transitions,
        temperature: Temperature,
        lr_share: float,
        generator: torch.Generator | None,
    ) -> Evaluation:
        dual, solver, bound = self.dual, self._settings.solver, self._settings.bound
        whole, steps = dual.with_targets(grouped(batch)), 0
        batch = _merged(whole) if is_table(dual.value_net) and whole.target is None else whole

        def wanted() -> float:
            if bound is None:
                return temperature.given or math.nan
            return temperature.floored(float(self.eta_at(bound, self._advantage(batch), batch)))

        foreseen = explained(self._advantage(whole), targets(dual, whole), whole)
        # Under a bound, later batches start from the η of the one before. Then η and v move in
        # turn: together they would run to η = 0 where the bound is slack.
        eta = wanted() if bound is None or temperature.updates == 0 else float(dual.eta)
        for _ in range(_ROUNDS):
            dual.eta = dual.eta.new_tensor(eta)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # The metrics say so instead.
                report = solve_dual(
                    dual, batch, solver, tol=_TOLERANCE, max_steps=_SOLVER_STEPS[solver]
                )
            steps, eta = steps + report.steps, wanted()
            if abs(eta / float(dual.eta) - 1) < 0.2:
                break
        trusted = report.residual <= _TRUSTED_RESIDUAL
        metrics = {"dual": report.value, "residual": report.residual, **foreseen}
        metrics |= {"solver_steps": steps, "converged": int(report.converged)}
        metrics["skipped"] = int(not trusted)
        metrics |= self._watch(whole, temperature)
        return Evaluation(whole, self._advantage(whole) if trusted else None, metrics)

    @torch.no_grad()
    def _advantage(self, batch: Transitions) -> Tensor:
        return self.dual.terms(batch)[0]


def _merged(batch: Transitions) -> Transitions:
    """A table's batch with one weighted row for each (s, a, s'): the same dual, but cheaper."""
    if batch.group is None or batch.weight is not None:
        return batch
    outcome = (batch.group * (batch.next_obs.max() + 1) + batch.next_obs) * 2
    outcome = outcome if batch.terminated is None else outcome + batch.terminated
    _, inverse, counts = outcome.unique(return_inverse=True, return_counts=True)
    part = batch.select(inverse.argsort(stable=True)[counts.cumsum(0) - 1], counts)
    return replace(part, reward=inverse.bincount(batch.reward.double()) / counts)
