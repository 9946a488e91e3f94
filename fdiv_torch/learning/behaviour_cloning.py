"""Fitting a policy network to logged actions, whatever their units."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import indices
from fdiv_torch._math.trees import Obs, each
from fdiv_torch._nn.adam import ClippedAdam
from fdiv_torch._nn.parameters import trained
from fdiv_torch.config.hyperparameters import Settings
from fdiv_torch.models import NetworkPolicy

BARRED = -1e4  # The bias of an option that the log lacks. No gradient reaches it.
_LEAST_LOG_STD = -4.0  # In deviations of the logged actions, which may hold no noise at all.


class BehaviourCloning(nn.Module):
    """A policy, its optimiser, and what the logged `action` column says of the options and units.

    Attributes:
        allowed: (sum of choices,) true for the options that the log has.
        mean, std: (reals,) of the real actions.
    """

    allowed: Tensor
    mean: Tensor
    std: Tensor

    def __init__(self, policy: NetworkPolicy, action: Tensor, settings: Settings) -> None:
        super().__init__()
        self.policy, self.optimizer = policy, ClippedAdam(trained(policy), settings.policy_lr)
        columns, count = action.reshape(len(action), -1), len(policy.choices)
        width = count + (0 if policy.log_std is None else len(policy.log_std))
        if columns.shape[1] != width:
            raise ValueError(
                f"action {tuple(action.shape)} does not fit a policy of {width} numbers"
            )
        taken = [
            indices("action", columns[:, place], options).bincount(minlength=options) > 0
            for place, options in enumerate(policy.choices)
        ]
        reals = columns[:, count:].double()
        mean = reals.mean(0)
        std = (reals - mean).square().mean(0).sqrt()
        found = {
            "allowed": torch.cat([torch.zeros(0, dtype=torch.bool, device=action.device), *taken]),
            "mean": mean.float(),
            "std": torch.where(std > 0, std, 1e-3).float(),
        }
        for name, value in found.items():
            self.register_buffer(name, value.to(self.device), persistent=False)

    @property
    def device(self) -> torch.device:
        """Where the policy is."""
        return self.policy.head.weight.device

    def shape(self) -> tuple[nn.Module | None, int, list[int]]:
        """For a network like the policy: a new encoder, its features, and the hidden widths."""
        sizes = [layer.in_features for layer in self.policy.layers if isinstance(layer, nn.Linear)]
        return copy.deepcopy(self.policy.encoder), sizes[0], sizes[1:]

    def inputs(self, obs: Obs) -> Obs:
        """Observations as `policy.given` takes them."""
        obs = obs if self.policy.normalizer is None else self.policy.normalizer(obs)
        return each(lambda leaf: leaf.float() if leaf.is_floating_point() else leaf, obs)

    @torch.no_grad()
    def begin(self) -> None:
        """Bar the options that the log lacks, and start a new policy at the log's own spread."""
        head, log_std, options = self.policy.head, self.policy.log_std, len(self.allowed)
        if log_std is not None and not head.weight.any():
            head.bias[options:], log_std[:] = self.mean, self.std.log()
        head.bias[:options].masked_fill_(~self.allowed, BARRED)

    def standard(self, action: Tensor) -> Tensor:
        """Actions with their reals in deviations from the mean."""
        columns, count = action.reshape(len(action), -1), len(self.policy.choices)
        return torch.cat(
            [columns[:, :count], (columns[:, count:] - self.mean) / self.std], 1
        ).float()

    def features(self, action: Tensor) -> Tensor:
        """`standard` actions with their choices one-hot, for a network's input."""
        choices = self.policy.choices
        hot = [nn.functional.one_hot(action[:, i].long(), n) for i, n in enumerate(choices)]
        return torch.cat([*hot, action[:, len(choices) :]], 1)

    @contextmanager
    def standardised(self) -> Iterator[None]:
        """Inside, the policy speaks of `standard` actions, so one learning rate suits any units."""
        self._convert(1 / self.std, -self.mean / self.std)
        try:
            yield
        finally:
            if self.policy.log_std is not None:
                self.policy.log_std.detach().clamp_(min=_LEAST_LOG_STD)
            self._convert(self.std, self.mean)

    @torch.no_grad()
    def _convert(self, scale: Tensor, shift: Tensor) -> None:
        head, reals = self.policy.head, slice(len(self.allowed), None)
        if self.policy.log_std is not None:
            head.weight[reals] *= scale[:, None]
            head.bias[reals] = head.bias[reals] * scale + shift
            self.policy.log_std.add_(scale.log())
