"""A policy on tensors that are checked already, and its part of a checkpoint."""

from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each
from fdiv_torch.config.settings import Config
from fdiv_torch.deploy.networks import EncoderFactory, make_policy, observations_for
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.distributions import Distribution
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.schema import Schema

_PROBE_TOLERANCE = 0.02  # Another device rounds in its own way.


class BasePolicy(nn.Module):
    """A table or a network, with the spaces that it was trained on.

    Attributes:
        net: the tensor part, with its observation statistics. Calling the policy calls it.
        schema: the columns of the table that it learned from, if it did.
        memory: the size of its recurrent state, or 0.
        masked: whether the environment gave masks in training.
    """

    _marker: Tensor

    def __init__(
        self,
        observation_space: Space,
        action_space: Space,
        config: Config,
        encoder: EncoderFactory | None = None,
        schema: Schema | None = None,
    ) -> None:
        super().__init__()
        self.observation_space, self.action_space = observation_space, action_space
        self.schema = schema or Schema()
        self.observations = observations_for(observation_space, config, self.schema)
        self.actions, self.masked = Actions(action_space, self.schema), False
        self.net = make_policy(self.observations, self.actions, config, encoder)
        self.memory = config.memory
        self.reset()
        self.register_buffer("_marker", torch.empty(0), persistent=False)

    def forward(self, obs: Obs) -> Tensor:
        """Logits or means for a batch of state indices, or of flattened observations."""
        return self.net(obs)

    def reset(self) -> None:
        """Forget the episode so far. Call it before each one. Without memory it does nothing."""
        self._state = torch.zeros(1, self.memory, dtype=torch.float32)

    def distribution(self, parts: list[Tensor], mask: Tensor | None) -> Distribution:
        """For a batch of checked observations, with a tensor for each part of their space."""
        if self.memory:
            raise RunError("a policy with memory takes one step at a time: use reset and act")
        return self.net.distribution(*self._on_device(self.observations.encode(parts), mask))

    def step(
        self, parts: list[Tensor], mask: Tensor | None, state: Tensor
    ) -> tuple[Distribution, Tensor]:
        """`distribution` in an (N, memory) state, and the next state."""
        if not self.memory:
            return self.distribution(parts, mask), state
        assert isinstance(self.net, NetworkPolicy)
        return self.net.step(*self._on_device(self.observations.encode(parts), state, mask))

    def given(self, parts: list[np.ndarray], mask: np.ndarray | None) -> Distribution:
        """`step`, for the next observation of the episode since `reset`."""
        batch = [torch.from_numpy(part[None]) for part in parts]
        legal = None if mask is None else torch.from_numpy(mask[None])
        distribution, state = self.step(batch, legal, self._state)
        if self.memory:
            self._state = state
        return distribution

    def _on_device(self, *trees: Obs) -> tuple[Obs, ...]:
        if (device := self.device).type == "cpu":
            return trees
        return tuple(None if tree is None else each(lambda x: x.to(device), tree) for tree in trees)

    def single(self, choice: Tensor) -> Any:
        """What `env.step` takes, for a batch of one."""
        (action,) = self.actions.for_env(choice)
        return int(action) if self.actions.discrete else action

    def snapshot(self) -> dict[str, Any]:
        """The policy's part of a checkpoint."""
        state = {"policy": self.net.state_dict(), "masked": self.masked, "probe": self._probe()}
        return state | {"schema": self.schema.describe()}

    def restore(self, state: dict[str, Any]) -> None:
        """Take over the policy in a checkpoint."""
        ours, stored = (
            {k: v.shape for k, v in weights.items() if k.startswith(("encoder.", "layers.0."))}
            for weights in (self.net.state_dict(), state["policy"])
        )
        if self.observations.form == "nested" and ours != stored:
            key = min(k for k in ours.keys() | stored.keys() if ours.get(k) != stored.get(k))
            raise RunError(
                f"this encoder does not fit the run's: {key} is {ours.get(key, 'absent')} here, "
                f"and {stored.get(key, 'absent')} there"
            )
        self.net.load_state_dict(state["policy"])
        self.masked, then = state["masked"], state.get("probe")
        if then is not None and (now := self._probe()) is not None:
            slack = _PROBE_TOLERANCE * float(then.nan_to_num(0, 0, 0).abs().max())
            if not torch.allclose(now, then, rtol=0, atol=slack, equal_nan=True):
                raise RunError(
                    "this encoder does not fit the run's: with the same weights, it gives other "
                    "features"
                )

    @property
    def spaces(self) -> tuple[Space, Space]:
        """Of observations and of actions."""
        return self.observation_space, self.action_space

    @property
    def device(self) -> torch.device:
        """Where the policy is."""
        return self._marker.device

    @torch.no_grad()
    def _probe(self) -> Tensor | None:
        """What the user's encoder makes of a fixed input. Weights alone do not identify it."""
        if self.observations.form != "nested":
            return None
        parts = self.observations.blank(1)
        for part, space in zip(parts, self.observations.parts, strict=True):
            if isinstance(space, spaces.Box):
                part.view(-1)[::2] = 1
        obs = each(lambda x: x.to(self.device, torch.float32), self.observations.encode(parts))
        with GlobalStream(0):
            return self.net.get_submodule("encoder.encoder" if self.memory else "encoder")(
                obs
            ).cpu()
