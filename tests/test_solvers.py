from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn

from fdiv_torch import (
    AlphaDivergence,
    ConvergenceWarning,
    DualLoss,
    JensenShannon,
    Transitions,
    solve_dual,
)
from fdiv_torch.models import FourierFeatures, LinearValue, MLPValue, OneHot
from tests.oracles import occupancy_of, primal, random_mdp, table

SOLVERS = ["adam", "newton"]


def check(dual, batch, solver, answer):
    report = solve_dual(dual, batch, solver)
    in_value, in_occupancy = (1e-4, 1e-2) if solver == "adam" else (1e-6, 3e-4)
    assert report.converged and (solver == "adam" or report.steps <= 50)
    assert report.value == pytest.approx(answer[0], abs=in_value)
    assert np.abs(occupancy_of(dual, batch) - answer[1]).sum() < in_occupancy


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("alpha", [-1, 0, 0.5, 1, 2, 4, None])
@pytest.mark.parametrize("step", [{"eta": 0.5}, {"bound": 0.1}], ids=str)
def test_strong_duality(solver, alpha, step):
    mdp, div = random_mdp(1), JensenShannon() if alpha is None else AlphaDivergence(alpha)
    check(DualLoss(table(6), div, **step), mdp.batch(), solver, primal(mdp, alpha, **step))


@pytest.mark.parametrize("solver", SOLVERS)
def test_steady_features(solver):
    mdp, features = random_mdp(2, states=10), np.random.default_rng(0).normal(size=(10, 3))
    dual = DualLoss(nn.Linear(3, 1).double(), AlphaDivergence(0.5), 1.0)
    check(dual, mdp.batch(features), solver, primal(mdp, 0.5, 1.0, features=features))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("seed", "alpha"), [*enumerate([-1, 0, 0.5, 1, 2])])
def test_discounted_from_start_states(solver, seed, alpha):
    mdp, start = random_mdp(seed), np.array([0.5, 0.2, 0.3, 0, 0, 0])
    batch = mdp.batch(start_obs=np.arange(3), start_weight=start[:3])
    answer = primal(mdp, alpha, 1.0, gamma=0.9, source=0.1 * start)
    check(DualLoss(table(6), AlphaDivergence(alpha), 1.0, gamma=0.9), batch, solver, answer)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("step", [{"eta": 1.0}, {"bound": 0.1}], ids=str)
def test_episodic_with_the_batch_as_source(solver, step):
    mdp = random_mdp(3)
    batch = replace(mdp.batch(), terminated=mdp.batch().next_obs == 5)
    mdp = mdp._replace(p=sparse.csr_array(mdp.p * (np.arange(6) != 5)))
    answer = primal(mdp, 0.5, **step, gamma=0.9, source=(mdp.leaving - 0.9 * mdp.p).T @ mdp.q)
    check(DualLoss(table(6), AlphaDivergence(0.5), **step, gamma=0.9), batch, solver, answer)


@pytest.mark.parametrize("solver", SOLVERS)
def test_float32_and_one_hot_features(solver):
    mdp = random_mdp(4)
    dual = DualLoss(LinearValue(OneHot(6), 6), AlphaDivergence(0.5), 1.0)
    check(dual, mdp.batch(), solver, primal(mdp, 0.5, 1.0))


def test_newton_on_a_large_sparse_table():
    mdp = random_mdp(5, states=150, actions=4)
    check(DualLoss(table(150), AlphaDivergence(1), 1.0), mdp.batch(), "newton", primal(mdp, 1, 1.0))


def test_adam_solves_an_mlp():
    mdp = random_mdp(6)
    dual = DualLoss(MLPValue(6, [16]).double(), AlphaDivergence(0.5), 1.0)
    check(dual, mdp.batch(np.eye(6)), "adam", primal(mdp, 0.5, 1.0))


def test_minibatches_approach_the_optimum():
    obs = torch.randn(2001, 2)
    batch = Transitions(obs[:-1], torch.zeros(2000), obs[:-1, 0].sin(), obs[1:])
    features = FourierFeatures(2, 8)
    exact, dual = (
        DualLoss(LinearValue(features, 8), AlphaDivergence(1), 1.0, gamma=0.5) for _ in range(2)
    )
    report = solve_dual(dual, batch, batch_size=200, tol=0.01)
    assert report.value == pytest.approx(solve_dual(exact, batch, "newton").value, abs=5e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_unbounded_dual_is_reported_and_balance_cures_it(solver):
    loose = Transitions(torch.tensor([0, 1]), torch.zeros(2), torch.ones(2), torch.tensor([1, 1]))
    with pytest.warns(ConvergenceWarning, match="balance"):
        report = solve_dual(DualLoss(table(2), AlphaDivergence(0), 1.0), loose, solver, max_steps=5)
    assert not report.converged and report.residual > 1e-3
    assert solve_dual(DualLoss(table(2), AlphaDivergence(0), 1.0, balance=True), loose).converged


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        (MLPValue(6, [4]), "linear"),
        (nn.Sequential(nn.Linear(6, 3), nn.Linear(3, 1)), "linear"),
        (nn.Sequential(nn.Linear(6, 1), nn.Tanh()), "linear"),
        (nn.Linear(6000, 1), "at most 5,000"),
    ],
)
def test_newton_refuses_and_changes_nothing(net, cause):
    before = nn.utils.parameters_to_vector(net.parameters())
    with pytest.raises(ValueError, match=cause):
        solve_dual(DualLoss(net, AlphaDivergence(1), 1.0), random_mdp(0).batch(np.eye(6)), "newton")
    assert torch.equal(before, nn.utils.parameters_to_vector(net.parameters()))
