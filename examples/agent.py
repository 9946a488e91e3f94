"""A whole CartPole agent, from the public losses and plain PyTorch: `python examples/agent.py`."""

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from fdiv_torch import AlphaDivergence, DualLoss, Transitions, categorical_policy_loss


def mlp(outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(4, 64), nn.SiLU(), nn.Linear(64, outputs))


@torch.no_grad()
def collect(env: gym.Env, policy: nn.Module, steps: int) -> tuple[Transitions, float]:
    """Whole episodes, in time order, until there are `steps` rows. Also their mean return."""
    rows, episodes = [], 0
    while len(rows) < steps:
        (obs, _), over = env.reset(), False
        while not over:
            action = int(torch.multinomial(policy(torch.from_numpy(obs)).softmax(0), 1))
            next_obs, reward, terminated, truncated, _ = env.step(action)
            rows.append((obs, action, reward, next_obs, terminated))  # A time limit is no end.
            obs, over = next_obs, terminated or truncated
        episodes += 1
    batch = Transitions(*(torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)))
    return batch, float(batch.reward.sum()) / episodes


def main(iterations: int = 30, seed: int = 0) -> float:
    torch.manual_seed(seed)
    env = gym.make("CartPole-v1")
    env.reset(seed=seed)
    policy = mlp(2)
    dual = DualLoss(mlp(1), AlphaDivergence(0.5), bound=0.05, gamma=0.99, td_lambda=0.95)
    critic_optimizer = torch.optim.Adam(dual.parameters(), lr=0.03)
    policy_optimizer = torch.optim.Adam(policy.parameters(), lr=0.005)

    for iteration in range(iterations):
        batch, mean_return = collect(env, policy, 1000)
        print(f"iteration {iteration}: mean return {mean_return:.0f}")

        fixed = dual.with_targets(batch)  # Evaluate: minimise the dual.
        for _ in range(30):
            critic_optimizer.zero_grad()
            dual(fixed).backward()
            critic_optimizer.step()

        weights, old_logits = dual.weights(batch), policy(batch.obs).detach()
        weights /= weights.mean()  # Those few steps leave the mean off 1.
        for _ in range(10):  # Improve: fit the policy to the weights.
            policy_optimizer.zero_grad()
            categorical_policy_loss(policy(batch.obs), old_logits, batch.action, weights).backward()
            policy_optimizer.step()
    return mean_return


if __name__ == "__main__":
    main()
