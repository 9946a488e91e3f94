"""Tables from logs of episodes, scored exactly in the model that wrote the log.

ICU-Sepsis (Choudhary, Gupta and Thomas, 2024) is a benchmark. Nothing here is a medical claim.
"""

import tempfile
import warnings
from functools import cache
from statistics import fmean
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from benchmarks.decisions import covered
from benchmarks.results import Run, grid, measure
from fdiv_torch.training import load_policy, train


class Model(NamedTuple):
    """`moves` and `pay` are (S, A, S). An episode terminates in the states that are `over`."""

    moves: np.ndarray
    pay: np.ndarray
    start: np.ndarray
    over: np.ndarray
    logging: np.ndarray
    noise: float
    limit: int

    def value(self, policy: np.ndarray) -> float:
        going = np.einsum("sa,sat->st", policy, self.moves) * ~self.over
        earned, value = np.einsum("sa,sat,sat->s", policy, self.moves, self.pay), 0 * self.start
        for _ in range(self.limit):
            value = earned + going @ value
        return float(self.start @ value)

    def record(self, episodes: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        def draw(probs: np.ndarray) -> np.ndarray:
            edges = probs.cumsum(1)
            return (edges < rng.random((len(probs), 1)) * edges[:, -1:]).sum(1)

        episode, rows = np.arange(episodes), []
        state = draw(np.tile(self.start, (episodes, 1)))
        for step in range(self.limit):
            action = draw(self.logging[state])
            after = draw(self.moves[state, action])
            reward = self.pay[state, action, after] + self.noise * rng.normal(size=len(state))
            ends = self.over[after], np.full(len(state), step == self.limit - 1)
            rows.append((episode, state, action, reward, after, *ends))
            episode, state = episode[~ends[0]], after[~ends[0]]
        names = "episode", "obs", "action", "reward", "next_obs", "terminated", "truncated"
        return dict(zip(names, map(np.concatenate, zip(*rows, strict=True)), strict=True))


@cache
def sepsis() -> Model:
    env = gym.make("icu_sepsis:Sepsis/ICU-Sepsis-v2").unwrapped
    moves, pay, start = (env.dynamics[key] for key in ("tx_mat", "r_mat", "d_0"))
    return Model(
        moves, pay, start, np.arange(len(start)) >= len(start) - 3, env.expert_policy, 0, 300
    )


def random_model(rng: np.random.Generator, effect: float) -> Model:
    """20 states and 3 actions, with noisy rewards, some terminations and a time limit of 12."""
    moves = effect * rng.dirichlet(np.full(20, 0.2), (20, 3)) + (1 - effect) * rng.dirichlet(
        np.full(20, 0.2), (20, 1)
    )
    pay = np.broadcast_to(
        rng.normal(size=(20, 1, 1)) + effect * rng.normal(size=(20, 3, 1)), moves.shape
    )
    start, logging = np.r_[np.full(19, 1 / 19), 0], rng.dirichlet(np.full(3, 2.0), 20)
    return Model(moves, pay, start, np.arange(20) == 19, logging, 1.0, 12)


def learn(task: str, episodes: int, seed: int) -> Run:
    rng = np.random.default_rng(seed)
    model = sepsis() if task == "ICU-Sepsis" else random_model(rng, 0.3 * (task != "no effect"))
    if task == "a good habit":  # The action that pays best, nine times in ten, under much noise.
        best = np.eye(3)[model.pay[..., 0].argmax(1)]
        model = model._replace(logging=0.05 + 0.85 * best, noise=5.0)
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        estimate = train(data=model.record(episodes, rng), out=out, progress=False)["estimate"]
        policy = load_policy(out)
    states, actions = model.logging.shape
    chosen = policy.predict(np.arange(states).clip(max=policy.observation_space.n - 1))
    usual = model.value(model.logging)
    ends = {"low": estimate.get("gain_low"), "high": estimate.get("gain_high")}
    return {"log": usual, "true": model.value(np.eye(actions)[chosen]) - usual, **ends}


if __name__ == "__main__":
    cases = [
        ("ICU-Sepsis", 2000, 20),
        ("ICU-Sepsis", 20_000, 20),
        ("random", 500, 100),
        ("no effect", 500, 100),
    ]
    for task, episodes, logs in cases:
        runs = measure(
            "episodes", learn, grid(task=[task], episodes=[episodes], seed=range(1000, 1000 + logs))
        )
        values = [run["log"] + run["true"] for run in runs]
        print(f"{task}, {episodes:,} episodes: {covered(runs)}")
        print(
            f"  value {fmean(values):.4f} ({min(values):.4f} to {max(values):.4f}); "
            f"the first log's own is {runs[0]['log']:.4f}",
            flush=True,
        )
