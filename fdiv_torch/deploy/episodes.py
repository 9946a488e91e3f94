"""Whole episodes of a policy, in an environment of their own."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean, pstdev
from typing import Any

import numpy as np
import torch

from fdiv_torch.deploy.policy import Policy
from fdiv_torch.envs.checked import CheckedEnv
from fdiv_torch.envs.seeding import GlobalStream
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
    spread = {"mean_return": fmean(returns), "std_return": pstdev(returns)} | success_rate(
        successes
    )
    return {"returns": returns, **spread, "mean_length": steps / episodes, "capped": capped}


def success_rate(successes: Sequence[float]) -> dict[str, float]:
    """From `is_success` at the end of each episode, if any has it. The others count as failures."""
    if all(map(math.isnan, successes)):
        return {}
    return {"success_rate": fmean(success > 0 for success in successes)}
