"""The paper's environments, and exact evaluation. Importing this registers the `fdiv/` ids."""

import gymnasium as gym

from fdiv_torch.envs.exact import TabularModel

__all__ = ["TabularModel"]

gym.register("fdiv/Chain-v0", "fdiv_torch.envs.paper_tasks:Chain")
gym.register("fdiv/CliffWalking-v0", "fdiv_torch.envs.paper_tasks:CliffWalking")
gym.register(
    "fdiv/FrozenLake-v0",
    "gymnasium.envs.toy_text:FrozenLakeEnv",
    kwargs={"map_name": "4x4", "success_rate": 0.8},
)
