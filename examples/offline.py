"""Improve a policy from a fixed log, with no environment: `python examples/offline.py`.

`chain_log.csv` holds 1,000 steps of the uniform policy on a Chain of 4 states. Action 1 pays 2 at
once, but the best policy takes action 0 everywhere, to reach the state that pays 10.
"""

from pathlib import Path

import numpy as np
import torch

from fdiv_torch import AlphaDivergence, DualLoss, Transitions, reweight_table, solve_dual

STATES, ACTIONS = 4, 2


def main() -> torch.Tensor:
    log = np.loadtxt(Path(__file__).with_name("chain_log.csv"), int, delimiter=",", skiprows=1)
    obs, action, reward, next_obs = torch.from_numpy(log).T
    pair = obs * ACTIONS + action  # Chain is noisy: without groups, the dual would reward luck.
    batch = Transitions(obs, action, reward, next_obs, group=pair)

    # The policy that wrote the log, estimated by counting.
    counts = pair.bincount(minlength=STATES * ACTIONS).view(STATES, ACTIONS).double()
    logging_policy = counts / counts.sum(1, keepdim=True)

    # η says how far to trust the log: the smaller it is, the further the policy moves.
    values = torch.nn.Embedding(STATES, 1, dtype=torch.float64)
    torch.nn.init.zeros_(values.weight)
    dual = DualLoss(values, AlphaDivergence(0.5), eta=0.5)
    print(solve_dual(dual, batch))
    policy = reweight_table(logging_policy, batch, dual.weights(batch))
    print("Probability of action 0 in each state:", policy[:, 0].numpy().round(2))
    return policy


if __name__ == "__main__":
    main()
