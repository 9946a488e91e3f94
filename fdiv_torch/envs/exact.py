"""Exact average reward, for environments that expose their model."""

from functools import cached_property

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import spsolve

# A restart this rare gives every policy one stationary distribution, that of its play from the
# start, even if it splits the states into closed classes.
_RESTART = 1e-11
_HARMLESS = (gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker)


class TabularModel:
    """The model in a toy-text environment's `P` and `initial_state_distrib`.

    A step that ends an episode leads to a start state, and time limits are ignored.
    """

    def __init__(self, env: gym.Env) -> None:
        if not self.exposed_by(env):
            raise ValueError(
                "env needs P, initial_state_distrib, Discrete spaces that start at 0, and no "
                "wrapper that could change them"
            )
        table = env.get_wrapper_attr("P")
        self._start = np.asarray(env.get_wrapper_attr("initial_state_distrib"), dtype=float)
        self.shape = states, actions = len(table), len(table[0])
        outcomes = [
            (state * actions + action, *outcome)
            for state, action in np.ndindex(self.shape)
            for outcome in table[state][action]
        ]
        pair, p, successor, reward, ends = np.array(outcomes, dtype=float).T
        pair, size = pair.astype(int), states * actions
        self._reward = np.bincount(pair, p * reward, size)
        onward = sparse.csr_array((p * (1 - ends), (pair, successor.astype(int))), (size, states))
        ending = sparse.csr_array(np.bincount(pair, p * ends, size)[:, None])
        self._next = onward + ending @ sparse.csr_array(self._start[None])
        self._state_of = sparse.csr_array(
            sparse.kron(sparse.identity(states), np.ones((1, actions)))
        )

    @staticmethod
    def exposed_by(env: gym.Env) -> bool:
        """Whether `env` has a model that describes what its `step` returns."""
        while isinstance(env, _HARMLESS):
            env = env.env
        return (
            not isinstance(env, gym.Wrapper)
            and hasattr(env, "P")
            and hasattr(env, "initial_state_distrib")
            and all(
                isinstance(space, gym.spaces.Discrete) and space.start == 0
                for space in (env.observation_space, env.action_space)
            )
        )

    def average_reward(self, policy: ArrayLike) -> float:
        """The long-run reward a step of a (states, actions) table of probabilities."""
        policy = np.asarray(policy, dtype=float)
        if policy.shape != self.shape or policy.min() < 0 or not np.allclose(policy.sum(1), 1):
            raise ValueError(f"policy must be a {self.shape} table whose rows are probabilities")
        choose = self._state_of * (policy / policy.sum(1, keepdims=True)).ravel()
        flow = sparse.identity(self.shape[0]) - (1 - _RESTART) * (choose @ self._next)
        visits = spsolve(sparse.csc_array(flow.T), self._start)
        return float(visits @ (choose @ self._reward) / visits.sum())

    @cached_property
    def uniform(self) -> float:
        """The average reward of the uniform policy."""
        return self.average_reward(np.full(self.shape, 1 / self.shape[1]))

    @cached_property
    def optimum(self) -> float:
        """The best average reward, by the linear program over lasting and transient visits."""
        from scipy.optimize import linprog  # Slow to import, and few runs need it.

        balance = self._state_of - self._next.T
        result = linprog(
            np.concatenate([-self._reward, np.zeros_like(self._reward)]),
            A_eq=sparse.bmat([[balance, None], [self._state_of, balance]]),
            b_eq=np.concatenate([np.zeros_like(self._start), self._start]),
        )
        if not result.success:
            raise ValueError(f"the probabilities in env.P do not form a model: {result.message}")
        return -float(result.fun)

    def score(self, policy: ArrayLike) -> float:
        """The average reward, scaled so that the uniform policy is 0 and the optimum is 1."""
        return self.scaled(self.average_reward(policy))

    def scaled(self, reward: float) -> float:
        room = self.optimum - self.uniform
        if room <= 1e-8 * abs(self.optimum):
            return 1.0  # The uniform policy is optimal already.
        return (reward - self.uniform) / room
