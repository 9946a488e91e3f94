"""Random MDPs, and their primal (9) solved by CVXPY, with no help from the library."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

from fdiv_torch import Transitions


class MDP(NamedTuple):
    p: sparse.csr_array  # (pairs, states), with pair = state·actions + action.
    reward: np.ndarray  # (pairs,)
    q: np.ndarray  # (pairs,) the stationary distribution of a random policy.

    @property
    def leaving(self):
        """(pairs, states): 1 at each pair's own state."""
        pairs, states = self.p.shape
        return sparse.csr_array(sparse.kron(sparse.identity(states), np.ones((pairs // states, 1))))

    def batch(self, features=None, **fields):
        p, actions = self.p.tocoo(), len(self.q) // self.p.shape[1]
        pair, successor = p.row.astype(np.int64), p.col.astype(np.int64)
        features = np.arange(p.shape[1]) if features is None else features
        return Transitions(
            obs=features[pair // actions],
            action=pair % actions,
            reward=self.reward[pair],
            next_obs=features[successor],
            weight=self.q[pair] * p.data,
            group=pair,
            **fields,
        )


def random_mdp(seed, states=6, actions=3, successors=3):
    rng = np.random.default_rng(seed)
    p = np.zeros((states * actions, states))
    for pair, row in enumerate(p):
        ahead = rng.choice(states - 1, successors, replace=False) + 1
        if pair % actions == 0 and 1 not in ahead:
            ahead[0] = 1  # A ring through all states keeps the MDP ergodic.
        row[(pair // actions + ahead) % states] = rng.dirichlet(np.full(successors, 3))
    policy = rng.dirichlet(np.full(actions, 3), states)
    chain = (p.reshape(states, actions, states) * policy[..., None]).sum(1)
    visits = np.linalg.solve(np.eye(states) - chain.T + 1, np.ones(states))
    return MDP(sparse.csr_array(p), rng.normal(size=len(p)), (visits[:, None] * policy).ravel())


def f_of(ratio, alpha):
    """The generator as a CVXPY expression. None is Jensen-Shannon."""
    if alpha is None:
        return cp.rel_entr(ratio, (1 + ratio) / 2) - cp.log((1 + ratio) / 2)
    if alpha == 1:
        return -cp.entr(ratio) - ratio + 1
    if alpha == 0:
        return -cp.log(ratio) + ratio - 1
    return (cp.power(ratio, alpha) - 1 - alpha * (ratio - 1)) / (alpha * (alpha - 1))


def primal(mdp, alpha, eta=None, bound=None, features=None, gamma=1.0, source=0.0, **options):
    """The optimal value and occupancy. `source` is what flows into each state from outside."""
    ratio = cp.Variable(len(mdp.q), nonneg=True)
    occupancy = cp.multiply(mdp.q, ratio)
    imbalance = (mdp.leaving - gamma * mdp.p).T @ occupancy - source
    constraints = [(imbalance if features is None else features.T @ imbalance) == 0]
    if gamma == 1:
        constraints.append(cp.sum(occupancy) == 1)
    gain, divergence = mdp.reward @ occupancy, mdp.q @ f_of(ratio, alpha)
    if bound is None:
        gain = gain - eta * divergence
    else:
        constraints.append(divergence <= bound)
    problem = cp.Problem(cp.Maximize(gain), constraints)
    problem.solve("CLARABEL", **options)
    return problem.value, mdp.q * ratio.value


def table(states, dtype=torch.float64):
    return torch.nn.Embedding.from_pretrained(torch.zeros(states, 1, dtype=dtype), freeze=False)


def occupancy_of(dual, batch):
    return np.bincount(batch.group, batch.weight * dual.weights(batch))
