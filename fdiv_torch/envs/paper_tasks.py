"""Chain and CliffWalking, as Appendix A sets them up. Neither has a time limit."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import CliffWalkingEnv


class Chain(gym.Env):
    """A row of states, entered at 0. It never terminates.

    Action 0 moves right for nothing, or stays in the last state for `large`. Action 1 goes back
    to the start for `small`. With probability 1 - `success_rate` the other action happens.
    """

    def __init__(
        self,
        states: int = 8,
        success_rate: float = 0.9,
        small: float = 2.0,
        large: float = 10.0,
        render_mode: None = None,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"Chain has no render_mode {render_mode!r}")
        if states < 1 or not 0 <= success_rate <= 1:
            raise ValueError("Chain needs states ≥ 1 and success_rate in [0, 1]")
        self.observation_space = gym.spaces.Discrete(states)
        self.action_space = gym.spaces.Discrete(2)
        self.initial_state_distrib = np.eye(1, states).ravel()
        self.P = {}
        for state in range(states):
            right = (state + 1, 0.0, False) if state + 1 < states else (state, large, False)
            back = (0, small, False)
            self.P[state] = {
                0: [(success_rate, *right), (1 - success_rate, *back)],
                1: [(success_rate, *back), (1 - success_rate, *right)],
            }
        self.state = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = 0
        return self.state, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        meant, slip = self.P[self.state][action]
        _, self.state, reward, _ = meant if self.np_random.random() < meant[0] else slip
        return self.state, reward, False, False, {}


class CliffWalking(CliffWalkingEnv):
    """Gymnasium's CliffWalking, paying -10 for the cliff, 100 for the goal and -1 otherwise."""

    def __init__(self, render_mode: str | None = None) -> None:
        super().__init__(render_mode)
        for actions in self.P.values():
            for action, outcomes in actions.items():
                actions[action] = [
                    (p, state, 100 if goal else -10 if reward == -100 else reward, goal)
                    for p, state, reward, goal in outcomes
                ]
