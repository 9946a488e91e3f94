"""A policy that speaks the environment's language."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdiv_torch.data.fields import is_flag
from fdiv_torch.deploy import predictions
from fdiv_torch.deploy.base import BasePolicy
from fdiv_torch.models.distributions import Categorical, Distribution
from fdiv_torch.spaces.structure import MASK, has_mask


class Policy(BasePolicy):
    """A trained table or network, which acts in an environment and predicts for a table's rows."""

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

    def predict(
        self, rows: Any, mask: Any = None, *, decimal: str = "", date_order: str = ""
    ) -> Any:
        """The likeliest action for each row, as an array, in the log's own labels.

        Args:
            rows: a DataFrame, an Arrow table, a dict of columns or a list of dicts, which are read
                by their names. Or else a batch of observations.
            mask: (options,) or (N, options), 1 where legal, in the order of `classes_`.
            decimal, date_order: as in training, for text that the table and the log leave open.
        """
        parts = predictions.observations(self, rows, decimal=decimal, date_order=date_order)
        return predictions.actions(self, parts, mask)

    def predict_proba(
        self, rows: Any, mask: Any = None, *, decimal: str = "", date_order: str = ""
    ) -> np.ndarray:
        """(N, options) probabilities, in the order of `classes_`. The arguments are `predict`'s."""
        parts = predictions.observations(self, rows, decimal=decimal, date_order=date_order)
        return predictions.probabilities(self, parts, mask)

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
