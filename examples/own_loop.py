"""A whole agent in one file: PPO's loop, with `DualLoss` and `policy_loss` for its two losses.

python examples/own_loop.py --env Pendulum-v1   # then: tensorboard --logdir runs
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np
import torch
import tyro
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal
from torch.utils.tensorboard import SummaryWriter

from fdiv_torch import AlphaDivergence, DualLoss, Transitions, policy_loss


@dataclass
class Args:
    env: str = "CartPole-v1"
    seed: int = 0
    steps: int = 150_000
    num_envs: int = 16
    rollout: int = 64
    epochs: int = 4
    minibatch: int = 256
    lr: float = 0.003
    gamma: float = 0.99
    alpha: float = 0.5
    bound: float = 0.05
    logdir: str = "runs"


def mlp(inputs: int, outputs: int) -> nn.Sequential:
    layers = nn.Linear(inputs, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, outputs)
    nn.init.zeros_(layers[-1].weight)
    return nn.Sequential(*layers)


class Actor(nn.Module):
    def __init__(self, inputs: int, space: gym.Space) -> None:
        super().__init__()
        discrete = isinstance(space, gym.spaces.Discrete)
        self.net = mlp(inputs, space.n if discrete else space.shape[0])
        self.log_std = None if discrete else nn.Parameter(torch.zeros(space.shape))

    def forward(self, obs: Tensor) -> Distribution:
        if self.log_std is None:
            return Categorical(logits=self.net(obs), validate_args=False)
        return Independent(Normal(self.net(obs), self.log_std.exp(), validate_args=False), 1)


def main(args: Args, actor_loss: Callable[..., Tensor] | None = None) -> list[float]:
    """Train, and return the mean of the last 20 episodes' returns after each rollout."""
    torch.manual_seed(args.seed)
    mode = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}
    envs = gym.make_vec(args.env, args.num_envs, "sync", mode)
    inputs, space = envs.single_observation_space.shape[0], envs.single_action_space
    actor, div, kl = Actor(inputs, space), AlphaDivergence(args.alpha), AlphaDivergence(1)
    critic = DualLoss(mlp(inputs, 1), kl, bound=0.01, gamma=args.gamma, td_lambda=0.9)
    actor_loss = actor_loss or partial(policy_loss, div=div, bound=args.bound)
    optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], args.lr, fused=True)
    writer = SummaryWriter(f"{args.logdir}/{args.env}_{args.seed}")
    obs, _ = envs.reset(seed=args.seed * args.num_envs)
    totals, returns, curve, reward_size = np.zeros(args.num_envs), [], [], 1e-8

    for done in range(0, args.steps, args.rollout * args.num_envs):
        rows = []
        for _ in range(args.rollout):
            with torch.no_grad():
                action = actor(torch.tensor(obs).float()).sample().numpy()
            legal = action if actor.log_std is None else action.clip(space.low, space.high)
            after, reward, terminated, truncated, info = envs.step(legal)
            next_obs, totals = after.copy(), totals + reward
            for copy in np.flatnonzero(terminated | truncated):
                next_obs[copy] = info["final_obs"][copy]  # `after` has the next episode's first.
                returns.append(totals[copy])
                totals[copy] = 0
            rows.append((obs, action, reward, next_obs, terminated, truncated))
            obs = after
        seen, action, reward, *rest = map(np.stack, zip(*rows, strict=True))
        reward_size = max(reward_size, reward.std() + abs(reward.mean()))  # Keeps v near 1.
        batch = Transitions.from_rollout(seen, action, 0.2 * reward / reward_size, *rest)

        batch = critic.with_targets(batch.to(torch.float32))  # λ-returns, fixed for the epochs.
        advantage = critic.advantages(batch)  # GAE.
        old_log_prob = actor(batch.obs).log_prob(batch.action).detach()
        optimizer.param_groups[0]["lr"] = args.lr * (1 - done / args.steps)
        for _ in range(args.epochs):
            for index in torch.randperm(len(batch)).split(args.minibatch):
                part = batch.select(index)
                log_prob = actor(part.obs).log_prob(part.action)
                loss = actor_loss(log_prob, old_log_prob[index], advantage[index])
                optimizer.zero_grad()
                (loss + (value_loss := critic(part))).backward()
                optimizer.step()

        curve.append(float(np.mean(returns[-20:] or [np.nan])))
        step = done + len(batch)
        writer.add_scalar("charts/episodic_return", curve[-1], step)
        writer.add_scalar("losses/policy_loss", loss.item(), step)
        writer.add_scalar("losses/value_loss", value_loss.item(), step)
        writer.add_scalar("losses/approx_kl", (old_log_prob[index] - log_prob).mean().item(), step)
    writer.close()
    envs.close()
    return curve


if __name__ == "__main__":
    print(f"The last 20 episodes average {main(tyro.cli(Args))[-1]:.0f}.")
