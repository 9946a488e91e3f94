"""How the policy of a run meets its environment's observations."""

from torch import Tensor

from fdiv_torch._math.trees import Obs
from fdiv_torch._nn.compiling import compiled
from fdiv_torch.deploy.policy import Policy
from fdiv_torch.models.distributions import Distribution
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

    def encode(self, parts: list[Tensor]) -> Obs:
        """As the learner takes them: for the policy, or as a pair with the critic's."""
        own = self.policy.observations.encode([parts[place] for place in self._own])
        shared = self.observations is self.policy.observations
        return own if shared else (own, self.observations.encode(parts))
