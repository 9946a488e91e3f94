"""A policy that speaks the environment's language."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from gymnasium import Space
from torch import Tensor, nn

from fdiv_torch.config.settings import Config
from fdiv_torch.envs.spaces import Actions, Observations
from fdiv_torch.models import GaussianPolicy, SoftmaxPolicy, TablePolicy


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the making of networks, and leave the caller's random stream as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class Policy(nn.Module):
    """A table or a network, with the spaces that it was trained on.

    Attributes:
        net: the tensor part, with its observation statistics. Calling the policy calls it.
    """

    def __init__(self, observation_space: Space, action_space: Space, config: Config) -> None:
        super().__init__()
        self.observation_space, self.action_space = observation_space, action_space
        self.observations = Observations(observation_space, as_index=config.model == "table")
        self.actions = Actions(action_space)
        sizes = self.observations.size, self.actions.size
        self.net: TablePolicy | SoftmaxPolicy | GaussianPolicy
        if config.model == "table":
            self.net = TablePolicy(*sizes)
        else:
            kind = SoftmaxPolicy if self.actions.discrete else GaussianPolicy
            with seeded(config.seed):
                self.net = kind(*sizes, config.hidden).float()

    def forward(self, obs: Tensor) -> Tensor:
        """Logits or means for a batch of state indices, or of flattened observations."""
        return self.net(obs)

    def act(self, obs: Any, deterministic: bool = True, mask: Any = None) -> Any:
        """An action that `env.step` accepts: the likeliest, or else one drawn at random.

        `mask` is 1 for each legal action. Draws follow `torch.manual_seed`.
        """
        rng = None if deterministic else np.random.default_rng(int(torch.randint(2**62, ())))
        return self.decide(obs, mask, rng)

    def probs(self, obs: Any, mask: Any = None) -> Tensor:
        """The (num_actions,) probabilities of discrete actions."""
        if not self.actions.discrete:
            raise ValueError(f"probs needs Discrete actions, not {self.action_space}")
        logits = self._outputs(self.observations.encode_one(obs), self._mask(mask))
        return torch.from_numpy(logits[0]).softmax(0).to(self._like)

    @property
    def _like(self) -> Tensor:
        return self.net.probs if isinstance(self.net, TablePolicy) else self.net.normalizer.mean

    def decide(self, obs: Any, mask: Any, rng: np.random.Generator | None) -> Any:
        choice = self.choose(self.observations.encode_one(obs), self._mask(mask), rng)
        action = self.actions.decode(choice)
        return int(action[0]) if self.actions.discrete else action[0, ...]

    def table(self) -> np.ndarray:
        """(states, actions) probabilities, where both spaces are Discrete and start at 0."""
        states = self.observations.encode(np.arange(self.observations.size))
        return torch.from_numpy(self._outputs(states, None)).softmax(1).numpy()

    def _mask(self, mask: Any) -> np.ndarray | None:
        if mask is None:
            return None
        legal = np.asarray(mask) != 0
        if not self.actions.discrete or legal.shape != (self.actions.size,):
            raise ValueError(f"mask must have one entry for each action of {self.action_space}")
        if not legal.any():
            raise ValueError("mask leaves no legal action")
        return legal[None]

    def _outputs(self, obs: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        like = self._like
        inputs = torch.from_numpy(obs).to(like.device, like.dtype if obs.ndim == 2 else None)
        with torch.inference_mode():
            outputs = self.net(inputs).to("cpu", torch.float64).numpy()
        # Should a table have dropped every legal action, the floor lets them share the mass.
        return outputs if mask is None else np.where(mask, np.maximum(outputs, -1e6), -np.inf)

    def choose(
        self, obs: np.ndarray, mask: np.ndarray | None, rng: np.random.Generator | None
    ) -> np.ndarray:
        """Action indices, or unscaled Box actions, for encoded rows. Greedy without `rng`."""
        outputs = self._outputs(obs, mask)
        if not isinstance(self.net, GaussianPolicy):
            return (outputs + rng.gumbel(size=outputs.shape) if rng else outputs).argmax(1)
        if rng is None:
            return outputs
        return outputs + np.exp(self.net.log_std.tolist()) * rng.standard_normal(outputs.shape)
