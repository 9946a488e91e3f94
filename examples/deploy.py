"""From your own environment to an ONNX model: `python examples/deploy.py`.

It needs the `export` extra and `onnxruntime`.
"""

import gymnasium as gym
import numpy as np
import onnxruntime

from fdiv_torch.training import export, train


class Heater(gym.Env):
    """Hold a room at 21 °C for 30 minutes, with up to 3 kW, in any weather."""

    observation_space = gym.spaces.Box(-50, 50, (2,))  # °C inside and outside.
    action_space = gym.spaces.Box(0, 3, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.inside, self.outside = self.np_random.uniform([16, 0], [26, 15])
        self.minute = 0
        return np.float32([self.inside, self.outside]), {}

    def step(self, action):
        self.inside += float(action[0]) - 0.1 * (self.inside - self.outside)
        self.minute += 1
        obs = np.float32([self.inside, self.outside])
        return obs, -abs(self.inside - 21), False, self.minute == 30, {}


def main(steps: int = 10_000) -> float:
    folder = train(env=Heater, steps=steps, gamma=0.9, eval_every=2000)["out"]
    export(folder, f"{folder}/heater.onnx", best=True)

    # From here on, neither fdiv_torch nor PyTorch is needed.
    model = onnxruntime.InferenceSession(f"{folder}/heater.onnx")
    room = Heater()
    obs, _ = room.reset(seed=0)
    for _ in range(30):
        (actions,) = model.run(["action"], {"obs": obs[None]})
        obs, *_ = room.step(actions[0])
    print(f"After 30 minutes: {obs[0]:.1f} °C inside, {obs[1]:.1f} °C outside")
    return float(obs[0])


if __name__ == "__main__":
    main()
