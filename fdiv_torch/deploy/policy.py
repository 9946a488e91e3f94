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
        self.register_buffer("_marker", torch.empty(0), persistent=False)

    def forward(self, obs: Obs) -> Tensor:
        """Logits or means for a batch of state indices, or of flattened observations."""
        return self.net(obs)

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
        """The (num_actions,) probabilities of discrete actions."""
        distribution = self._checked(obs, mask)
        if (
            self.actions.reals
            or len(self.actions.choices) > 1
            or not isinstance(distribution, Categorical)
        ):
            raise ValueError(f"probs needs Discrete actions, not {self.action_space}")
        return distribution.logits[0].softmax(0)

    def distribution(self, parts: list[Tensor], mask: Tensor | None) -> Distribution:
        """For a batch of checked observations, with a tensor for each part of their space."""
        obs, device = self.observations.encode(parts), self.device
        if device.type != "cpu":
            obs, mask = each(lambda x: x.to(device), obs), None if mask is None else mask.to(device)
        return self.net.distribution(obs, mask)

    def given(self, parts: list[np.ndarray], mask: np.ndarray | None) -> Distribution:
        """`distribution`, for one observation."""
        batch = [torch.from_numpy(part[None]) for part in parts]
        return self.distribution(batch, None if mask is None else torch.from_numpy(mask[None]))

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
            return self.net.get_submodule("encoder")(obs).cpu()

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
