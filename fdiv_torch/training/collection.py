"""Sampling transitions from a vector environment."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from torch import Tensor

from fdiv_torch.errors import RunError
from fdiv_torch.training.policy import Policy
from fdiv_torch.transitions import Transitions


class Rollout(NamedTuple):
    """A `batch` that lists each environment's steps in turn, and what came with it."""

    batch: Transitions
    mask: Tensor | None
    returns: list[float]
    lengths: list[int]


class Collector:
    """Steps environments whose automatic reset is off, so that it sees every last observation.

    With `restarts`, as average reward needs, a termination is recorded as an ordinary step to the
    state that follows the reset. Otherwise no transition crosses a reset.
    """

    def __init__(
        self, envs: VectorEnv, policy: Policy, rng: np.random.Generator, restarts: bool, steps: int
    ) -> None:
        self._envs, self._policy, self._rng, self._restarts = envs, policy, rng, restarts
        self._steps, self._encode = steps, policy.observations.encode
        self._return = np.zeros(envs.num_envs)
        self._length = np.zeros(envs.num_envs, dtype=int)
        self.mask: np.ndarray | None = None
        # Drawn from a copy, so that a resumed run goes on with `rng` where it stopped.
        seeds = copy.deepcopy(rng).integers(2**31, size=envs.num_envs)
        obs, info = envs.reset(seed=seeds.tolist())
        self._obs = self._observe(obs)
        self._read_mask(info, np.ones(envs.num_envs, dtype=bool))

    def collect(self, steps: int) -> Rollout:
        """Take `steps` steps, rounded up to a whole number for each environment."""
        envs, policy = self._envs, self._policy
        rows, masks, returns, lengths = [], [], [], []
        for _ in range(-(-steps // envs.num_envs)):
            obs = self._obs
            masks.append(self.mask)
            choice = policy.choose(obs, self.mask, self._rng)
            raw, reward, terminated, truncated, info = envs.step(policy.actions.decode(choice))
            self._steps += envs.num_envs
            self._obs = next_obs = self._observe(raw)
            self._check(np.isfinite(reward), "reward is NaN or infinite")
            self._return += reward
            self._length += 1
            ended = terminated | truncated
            self._read_mask(info, ~ended)
            if ended.any():
                returns += self._return[ended].tolist()
                lengths += self._length[ended].tolist()
                self._return[ended] = self._length[ended] = 0
                raw, info = envs.reset(options={"reset_mask": ended})
                self._obs = self._observe(raw)
                self._read_mask(info, ended)
                if self._restarts:
                    next_obs[terminated] = self._obs[terminated]
                    terminated = np.zeros_like(terminated)
            rows.append((obs, choice, reward, next_obs, terminated))
        mask = None
        if self.mask is not None:
            mask = _by_env([np.ones_like(self.mask) if m is None else m for m in masks])
        columns = map(_by_env, zip(*rows, strict=True))
        states, actions, rewards, successors, ends = columns
        group = self._pair_ids(states, actions)
        batch = Transitions(states, actions, rewards, successors, ends, group=group)
        return Rollout(batch, mask, returns, lengths)

    def _pair_ids(self, obs: Tensor, action: Tensor) -> Tensor | None:
        """Where states and actions can repeat, the dual must average within each pair."""
        observations, actions = self._policy.observations, self._policy.actions
        if not (observations.discrete and actions.discrete):
            return None
        state = obs if observations.as_index else obs.unique(dim=0, return_inverse=True)[1]
        return state * actions.size + action

    def _observe(self, raw: Any) -> np.ndarray:
        try:
            obs = self._encode(raw)
        except IndexError:
            raise RunError(f"observation is outside its space at step {self._steps}") from None
        if obs.ndim == 1:
            size = self._policy.observations.size
            self._check((obs >= 0) & (obs < size), "observation is outside its space")
        else:
            self._check(np.isfinite(obs), "observation is NaN or infinite")
        return obs

    def _read_mask(self, info: dict[str, Any], acting: np.ndarray) -> None:
        """Take the masks of the `acting` environments. One that gives none may do anything."""
        actions = self._policy.actions
        if not actions.discrete or (self.mask is None and "action_mask" not in info):
            return
        mask = np.ones((len(acting), actions.size), bool) if self.mask is None else self.mask.copy()
        mask[acting] = True
        given = acting & info.get("_action_mask", False)
        if given.any():
            legal = np.array(list(info["action_mask"][given])) != 0
            if legal.shape[1:] != (actions.size,):
                raise RunError(f"action_mask needs {actions.size} entries at step {self._steps}")
            mask[given] = legal
        self._check(mask.any(1), "action_mask leaves no legal action")
        self.mask = mask

    def _check(self, good: np.ndarray | np.bool_, fault: str) -> None:
        if not good.all():
            env = int(np.argwhere(~good)[0, 0])
            step = max(self._steps - self._envs.num_envs + env + 1, 0)
            raise RunError(f"{fault} at step {step} (environment {env})")


def _by_env(steps: Any) -> Tensor:
    """T arrays (envs, ...) to one (envs·T, ...), each environment's steps together."""
    return torch.from_numpy(np.array(steps)).transpose(0, 1).flatten(0, 1)
