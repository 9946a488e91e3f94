"""A policy that speaks the environment's language."""

import warnings
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each
from fdiv_torch.config.settings import Config
from fdiv_torch.data.fields import is_flag
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.networks import EncoderFactory, make_policy, observations_for
from fdiv_torch.envs.seeding import GlobalStream
from fdiv_torch.errors import RunError
from fdiv_torch.models import NetworkPolicy
from fdiv_torch.models.distributions import Categorical, Distribution
from fdiv_torch.spaces.actions import Actions
from fdiv_torch.spaces.schema import Schema
from fdiv_torch.spaces.structure import MASK, has_mask

_PROBE_TOLERANCE = 0.02  # Another device rounds in its own way.


class Policy(nn.Module):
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

    @torch.inference_mode()
    def act(self, obs: Any, deterministic: bool = True, mask: Any = None) -> Any:
        """An action that `env.step` accepts: the likeliest, or else one drawn at random.

        `mask` is 1 for each legal action. One in `obs["action_mask"]` is obeyed too. Draws follow
        `torch.manual_seed`. A policy from a table reads a dict or a pandas row by its names, and
        answers with the log's own text.
        """
        distribution = self._checked(obs, mask)
        action = self.single(distribution.mode if deterministic else distribution.sample())
        fields = self.schema.actions
        if not any(field.indexed and not is_flag(field) for field in fields):
            return action
        values = zip(action if len(fields) > 1 else [action], fields, strict=True)
        spelled = [field.labels[int(x)] if field.indexed else x for x, field in values]
        return tuple(spelled) if len(fields) > 1 else spelled[0]

    def predict(self, rows: Any, mask: Any = None) -> Any:
        """The likeliest action for each row, as an array, in the log's own labels.

        Args:
            rows: a DataFrame, an Arrow table, a dict of columns or a list of dicts, which are read
                by their names. Or else a batch of observations.
            mask: (options,) or (N, options), 1 where legal, in the order of `classes_`.
        """
        return predictions.actions(self, predictions.observations(self, rows), mask)

    def predict_proba(self, rows: Any, mask: Any = None) -> np.ndarray:
        """(N, options) probabilities, in the order of `classes_`. The arguments are `predict`'s."""
        return predictions.probabilities(self, predictions.observations(self, rows), mask)

    @property
    def classes_(self) -> np.ndarray:
        """The options of a single discrete action, as the log spells them."""
        return predictions.classes(self)[0]

    @torch.no_grad()
    def probs(self, obs: Any, mask: Any = None) -> Tensor:
        """The (num_actions,) probabilities of discrete actions. A memory stays as it is."""
        state, distribution = self._state, self._checked(obs, mask)
        self._state = state
        if (
            self.actions.reals
            or len(self.actions.choices) > 1
            or not isinstance(distribution, Categorical)
        ):
            raise ValueError(f"probs needs Discrete actions, not {self.action_space}")
        return distribution.logits[0].softmax(0)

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

    def _checked(self, obs: Any, mask: Any) -> Distribution:
        obs = predictions.coded_row(self, obs)
        try:
            parts = self.observations.read(obs)
        except ValueError as error:
            space = self.observation_space
            raise ValueError(f"obs must be one finite observation from {space}: {error}") from None
        if mask is not None and not self.actions.choices:
            raise ValueError(f"mask needs discrete actions, not {self.action_space}")
        legal = self.actions.mask(mask, obs[MASK] if has_mask(self.observation_space) else None)
        if legal is None and self.masked:
            warnings.warn(
                "this policy was trained under action masks, and without one it may take a "
                "forbidden action: pass mask=",
                stacklevel=3,
            )
        return self.given(parts, legal)
