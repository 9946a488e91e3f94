"""The two steps of Algorithm 1, evaluation and improvement, for a table and for a network."""

import itertools
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch.divergences import FDivergence
from fdiv_torch.dual import DualLoss
from fdiv_torch.improvement import categorical_policy_loss, gaussian_policy_loss, reweight_table
from fdiv_torch.models import (
    FourierFeatures,
    GaussianPolicy,
    LinearValue,
    MLPValue,
    SoftmaxPolicy,
    TablePolicy,
)
from fdiv_torch.solvers import ConvergenceWarning, solve_dual
from fdiv_torch.training.collection import Rollout
from fdiv_torch.training.config import Config
from fdiv_torch.transitions import Transitions

P = dict(tol=1e-3, max_steps=500, trust=0.1, refresh=1, rounds=1, b1=0.9, b2=0.99, normw=1, clip=0, ema=0.1, frac=0.0, pre=1, keep=0, efl=0.03, pclip=1e9, center=0, post=1, cclip=30.0, slack=1e-3, mse=0, cb=1.0, kl=1.0, fixnorm=0, wd=0.0, eps=1e-8)


class Learner(nn.Module, ABC):
    """Holds the dual and the policy network, and everything else that learning carries along."""

    def __init__(self, value_net: nn.Module, div: FDivergence, config: Config) -> None:
        super().__init__()
        self.config = config
        self.dual = DualLoss(
            value_net,
            div,
            config.eta,
            bound=config.bound,
            gamma=config.gamma,
            td_lambda=None if config.td_lambda == "off" else config.td_lambda,
            balance=True,
            slack=P['slack'],
        )

    @abstractmethod
    def evaluate(self, rollout: Rollout) -> tuple[Transitions, dict[str, float]]:
        """Minimise the dual. Return the batch as the dual saw it, and figures to log."""

    @abstractmethod
    def improve(self, rollout: Rollout, batch: Transitions, weights: Tensor) -> dict[str, float]:
        """Move the policy by the weights. Return figures to log."""

    def _solve(self, batch: Transitions) -> dict[str, float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The metrics say so instead.
            report = solve_dual(self.dual, batch, self.config.solver, tol=P["tol"], max_steps=P["max_steps"])
        return {"dual": report.value, "solver_steps": report.steps, "converged": report.converged, "skipped": report.residual > P["trust"]}


class TableLearner(Learner):
    def __init__(self, policy: TablePolicy, div: FDivergence, config: Config) -> None:
        zeros = policy.probs.new_zeros(len(policy.probs), 1)
        super().__init__(nn.Embedding.from_pretrained(zeros, freeze=False), div, config)
        self.policy = policy

    def evaluate(self, rollout):
        batch = rollout.batch
        batch = replace(batch, group=batch.obs * self.policy.probs.shape[1] + batch.action)
        for _ in range(P["rounds"]):
            b = self.dual.with_targets(batch)
            f = self._solve(b)
        return b, f

    def improve(self, rollout, batch, weights):
        self.policy.probs = reweight_table(self.policy.probs, batch, weights, self.config.unsampled)
        return {}



from fdiv_torch.solvers._adam import ClippedAdam
from fdiv_torch.solvers._parameters import gradient
class NetworkLearner(Learner):
    def __init__(self, policy, div, config) -> None:
        inputs = len(policy.normalizer.mean)
        if config.model == "mlp":
            value = MLPValue(inputs, config.hidden)
        else:
            value = LinearValue(FourierFeatures(inputs, config.features, config.bandwidth), config.features).double()
        super().__init__(value, div, config)
        self.policy = policy
        self.co = ClippedAdam(list(self.dual.parameters()), config.critic_lr, P["cclip"])
        self.po = ClippedAdam(list(policy.parameters()), config.policy_lr, P["pclip"])
        self.g = torch.Generator().manual_seed(config.seed)
        self.m = None
        self.peak = 0.0

    def evaluate(self, rollout):
        c, batch, dual = self.config, rollout.batch, self.dual
        with torch.no_grad():
            self.old = self.policy(batch.obs)
        n = self.policy.normalizer
        m0, s0 = n.mean.clone(), n.std.clone()
        n.update(batch.obs)
        if P["fixnorm"] and n.count > len(batch):
            with torch.no_grad():
                for l in (self.policy.layers[0], dual.value_net.layers[0]):
                    l.bias += l.weight @ ((n.mean - m0) / s0)
                    l.weight *= n.std / s0
        batch = replace(batch, obs=n(batch.obs), next_obs=n(batch.next_obs)).to(torch.float32)
        if c.model == "fourier":
            b = dual.with_targets(batch)
            f = self._solve(b)
            self.w = dual.weights(b)
            return b, f
        v = dual.value_net
        for r in range(P["rounds"]):
            b = dual.with_targets(batch)
            if r == 0:
                std, mean = map(float, torch.std_mean(b.target))
                if self.m is None:
                    self.m = [mean, std**2]
                e = P["ema"]
                self.m = [self.m[0] + e * (mean - self.m[0]), (1-e)*self.m[1] + e*std**2 + e*(1-e)*(mean-self.m[0])**2]
                if self.m[1] > 0:
                    v.rescale(self.m[0], self.m[1] ** .5)
            with torch.no_grad():
                a = dual._terms(b)[0]
                if P["pre"]: v.shift += a.mean(); a = a - a.mean()
                eta = dual._conjugate.eta_at_bound(a, b._pairs, c.bound * P["cb"], dual.eta).clamp(min=P["efl"]*self.peak)
            parts = itertools.chain.from_iterable(b.minibatches(c.minibatch, self.g) for _ in itertools.count())
            for part in itertools.islice(parts, c.critic_steps // P["rounds"]):
                self.co.step(gradient(dual._tangent(part, eta), self.co.parameters) / v.scale)
        b = dual.with_targets(batch) if P["refresh"] else b
        with torch.no_grad():
            a = dual._terms(b)[0]
            if P["keep"]: v.shift += a.mean()
            a = a - a.mean()
            eta = dual._temperature(a, b)
            self.peak = max(self.peak, float(eta))
            self.w = dual._conjugate.weight(a / eta.clamp(min=P["efl"]*self.peak))
        return b, {}

    def improve(self, rollout, batch, weights):
        c, p = self.config, self.policy
        weights = self.w.float()
        if P["normw"]:
            weights = weights / weights.mean()
        gauss = isinstance(p, GaussianPolicy)
        old_std = p.log_std.detach().clone() if gauss else None
        k = -(-len(batch) // c.minibatch)
        parts = itertools.chain.from_iterable(torch.randperm(len(batch), generator=self.g).tensor_split(k) for _ in itertools.count())
        for i in itertools.islice(parts, c.policy_steps):
            out = p.layers(batch.obs.index_select(0,i))
            if gauss:
                loss = gaussian_policy_loss(out, p.log_std, self.old[i], old_std, batch.action[i], weights[i])
            else:
                loss = categorical_policy_loss(out, self.old[i], batch.action[i], weights[i], None if rollout.mask is None else rollout.mask[i])
            self.po.step(gradient(loss, self.po.parameters))
        return {}
