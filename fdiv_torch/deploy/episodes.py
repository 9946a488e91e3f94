"""Whole episodes of a policy, in an environment of their own."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean, pstdev
from typing import Any

import numpy as np
import torch

from fdiv_torch._math.checks import widest
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.envs.protocol import View
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.envs.tensors import Simulator
from fdiv_torch.errors import RunError
from fdiv_torch.spaces.validation import Fault

MAX_STEPS = 10_000


def play(
    policy: Policy,
    env: CheckedEnv,
    episodes: int,
    seed: int,
    deterministic: bool = True,
    max_steps: int = MAX_STEPS,
    watch: Callable[[], None] = lambda: None,
) -> dict[str, Any]:
    """What `evaluate` returns. `watch` is called at every state."""
    rng, returns, steps, capped = np.random.default_rng(seed), [], 0, 0
    successes = []
    with GlobalStream(seed % 2**63), torch.no_grad():
        for episode in range(episodes):
            total, step, over = 0.0, 0, False
            try:
                env.reset(int(rng.integers(2**31)))
                policy.reset()
                watch()
                while not over and step < max_steps:
                    choices = policy.given(env.obs, env.mask)
                    action = policy.single(choices.mode if deterministic else choices.sample(rng))
                    reward, *ends = env.step(action)
                    total, step, over = total + reward, step + 1, any(ends)
                    watch()
            except Fault as fault:
                raise RunError(f"evaluation, episode {episode}, step {step}: {fault}") from fault
            returns.append(total)
            successes.append(env.info[0])
            steps, capped = steps + step, capped + (not over)
    return _result(returns, successes, steps, capped)


@torch.no_grad()
def play_together(
    policy: Policy,
    envs: Simulator,
    episodes: int,
    seed: int,
    deterministic: bool = True,
    max_steps: int = MAX_STEPS,
) -> dict[str, Any]:
    """`play` in a tensor environment: each copy's first episode after a reset, round by round."""
    rng, rounds = np.random.default_rng(seed), []
    with GlobalStream(seed % 2**63):
        for done in range(0, episodes, envs.count):
            try:
                step = envs.reset_all(int(rng.integers(2**31)), View(policy.spaces))
                going = torch.arange(envs.count, device=envs.device) < episodes - done
                total, length, success = widest(torch.zeros(3, envs.count, device=envs.device))
                for _ in range(max_steps):
                    choices = policy.distribution(step.obs, step.mask)
                    step = envs.step_all(choices.mode if deterministic else choices.sample(rng))
                    total, length = total + step.reward.where(going, 0), length + going
                    success = step.info[:, 0].where(going, success)
                    if not (going := going & ~step.terminated & ~step.truncated).any():
                        break
            except Fault as fault:
                raise RunError(f"evaluation: {fault}") from fault
            rounds.append(torch.stack([total, success, length, going])[:, : episodes - done])
    returns, successes, lengths, capped = torch.cat(rounds, 1).tolist()
    if not math.isfinite(sum(returns)):
        raise RunError("evaluation: a reward or an observation is NaN or infinite")
    return _result(returns, successes, sum(lengths), int(sum(capped)))


def _result(
    returns: list[float], successes: list[float], steps: float, capped: int
) -> dict[str, Any]:
    spread = {"mean_return": fmean(returns), "std_return": pstdev(returns)}
    lengths = {"mean_length": steps / len(returns), "capped": capped}
    return {"returns": returns, **spread, **success_rate(successes), **lengths}


def success_rate(successes: Sequence[float]) -> dict[str, float]:
    """From `is_success` at the end of each episode, if any has it. The others count as failures."""
    if all(map(math.isnan, successes)):
        return {}
    return {"success_rate": fmean(success > 0 for success in successes)}
