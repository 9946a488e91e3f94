"""How the policy of a run meets its environment's observations."""

from collections.abc import Callable

import numpy as np
import torch
from gymnasium.spaces import Box
from torch import Tensor

from fdiv_torch._math.trees import Obs
from fdiv_torch._nn.compiling import compiled
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.distributions import Distribution
from fdiv_torch.models.in_numpy import in_numpy
from fdiv_torch.spaces.observations import Observations
from fdiv_torch.spaces.structure import simple_parts


class Acting:
    """Takes the parts of the policy's observations, or else of a `critic`'s, which has more."""

    def __init__(
        self, policy: Policy, critic: Observations | None = None, compile: bool = False
    ) -> None:
        self.policy, self.observations = policy, critic or policy.observations
        paths = [path for path, _ in simple_parts(self.observations.space)]
        self._own = [paths.index(path) for path, _ in simple_parts(policy.observation_space)]
        self._distribution = compiled(policy.distribution, compile)

    def __call__(self, parts: list[Tensor], mask: Tensor | None) -> Distribution:
        """The distribution of a policy that has no memory."""
        return self._distribution([parts[place] for place in self._own], mask)

    def on_arrays(self, rows: int) -> Callable[[list[np.ndarray], Tensor | None], Distribution]:
        """The same for that many rows of arrays, until the policy next learns."""
        net, space = self.policy.net, self.observations.space
        vector = isinstance(space, Box) and len(space.shape) == 1 and self.policy.schema.plain
        if vector and isinstance(net, NetworkPolicy) and (forward := in_numpy(net, rows)):
            return lambda parts, mask: net.from_outputs(forward(parts[0]), mask)
        return lambda parts, mask: self([*map(torch.from_numpy, parts)], mask)

    def encode(self, parts: list[Tensor]) -> Obs:
        """As the learner takes them: for the policy, or as a pair with the critic's."""
        own = self.policy.observations.encode([parts[place] for place in self._own])
        shared = self.observations is self.policy.observations
        return own if shared else (own, self.observations.encode(parts))
