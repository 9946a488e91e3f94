"""Swing a pole up on a cart, in a simulator of plain PyTorch: `python examples/tensor_env.py`."""

import math
from typing import Any

import torch
from gymnasium.spaces import Box
from torch import Tensor

from fdiv_torch.training import evaluate, train

TRACK, STEPS, DT = 2.4, 300, 0.03  # Metres to each side, steps in an episode, and their seconds.
CART, POLE, LENGTH, FORCE = 1.0, 0.1, 0.5, 10.0


class SwingUp:
    """The pole starts hanging. A step pays up to 1, for the pole upright and the cart centred."""

    single_observation_space = Box(-math.inf, math.inf, (5,))
    single_action_space = Box(-1, 1, (1,))

    def __init__(self, num_envs: int = 256, device: str = "cpu") -> None:
        self.num_envs = num_envs
        self.state = torch.zeros(4, num_envs, device=device)  # x, its rate, the angle, its rate.
        self.age = torch.zeros(num_envs, device=device)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Tensor, dict]:
        if seed is not None:
            torch.manual_seed(seed)
        self.state, self.age = self.start(), torch.zeros_like(self.age)
        return self.observe(self.state), {}

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, dict]:
        x, speed, angle, spin = self.state
        sin, cos = angle.sin(), angle.cos()
        push = (FORCE * action[:, 0].clamp(-1, 1) + POLE * LENGTH * spin**2 * sin) / (CART + POLE)
        turn = (9.8 * sin - cos * push) / (LENGTH * (4 / 3 - POLE * cos**2 / (CART + POLE)))
        speed = speed + DT * (push - POLE * LENGTH * turn * cos / (CART + POLE))
        spin = spin + DT * turn
        after = torch.stack([x := x + DT * speed, speed, angle := angle + DT * spin, spin])
        reward = (
            (1 + angle.cos()) / 2 * (1 - (x / TRACK) ** 2 / 2) * (1 + (-0.1 * spin**2).exp()) / 2
        )

        # A copy that ends starts again within this step, and no value is read for that.
        terminated, truncated = x.abs() > TRACK, self.age + 1 >= STEPS
        ended = terminated | truncated
        self.state, self.age = self.start().where(ended, after), (self.age + 1) * ~ended
        info = {"final_obs": self.observe(after)}
        return self.observe(self.state), reward, terminated, truncated, info

    def start(self) -> Tensor:
        state = 0.1 * torch.randn_like(self.state)
        state[2] += math.pi
        return state

    def observe(self, state: Tensor) -> Tensor:
        x, speed, angle, spin = state
        return torch.stack([x, speed, angle.cos(), angle.sin(), spin], 1)


if __name__ == "__main__":
    simulator = SwingUp(4096, "cuda") if torch.cuda.is_available() else SwingUp()
    summary = train(env=simulator, steps=4000 * simulator.num_envs)
    print(f"Mean return: {evaluate(summary['out'], 100, env=simulator)['mean_return']:.0f}")
