"""Distributions over a batch of actions. Each row is one whole action, with one `log_prob`."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import working_dtype

_DROPPED = -1e6  # Should a table have dropped every legal action, this floor lets them share.
_FORBIDDEN = -1e9
_HALF_LOG_TAU = math.log(math.tau) / 2

# NumPy's draws cost less for a few rows, and PyTorch's are made on its device.
Stream = np.random.Generator | torch.Generator | None


class Categorical:
    """One choice from (N, n) logits, or K choices from (N, K, n). `mask` is true where legal."""

    def __init__(self, logits: Tensor, mask: Tensor | None = None) -> None:
        logits = logits.to(working_dtype(logits))
        if mask is not None:
            logits = torch.where(mask, logits.clamp(min=_DROPPED), _FORBIDDEN)
        self.logits = logits

    @cached_property
    def log_probs(self) -> Tensor:
        """Shaped as the logits."""
        return self.logits.log_softmax(-1)

    @property
    def mode(self) -> Tensor:
        """(N,) or (N, K) indices."""
        return self.logits.argmax(-1)

    def sample(self, rng: Stream = None) -> Tensor:
        """Shaped as `mode`. Without `rng`, draws follow `torch.manual_seed`."""
        if isinstance(rng, torch.Generator):
            waits = torch.empty_like(self.logits).exponential_(generator=rng)
            return (self.logits - waits.clamp(min=1e-30).log()).argmax(-1)
        noise = _stream(rng).gumbel(size=self.logits.shape)
        return (self.logits + torch.from_numpy(noise).to(self.logits)).argmax(-1)

    def log_prob(self, action: Tensor) -> Tensor:
        return self.log_probs.gather(-1, action.long().unsqueeze(-1)).flatten(1).sum(1)

    def entropy(self) -> Tensor:
        finite = self.log_probs.clamp(min=_FORBIDDEN)
        return -(finite.exp() * finite).flatten(1).sum(1)


class Gaussian:
    """Independent normals, from (N, D) means and (D,) log standard deviations."""

    def __init__(self, mean: Tensor, log_std: Tensor) -> None:
        self.mode, self.log_std = mean, log_std

    def sample(self, rng: Stream = None) -> Tensor:
        if isinstance(rng, torch.Generator):
            noise = torch.empty_like(self.mode).normal_(generator=rng)
        else:
            noise = torch.from_numpy(_stream(rng).standard_normal(self.mode.shape)).to(self.log_std)
        return self.mode.addcmul(self.log_std.exp(), noise).detach()

    def log_prob(self, action: Tensor) -> Tensor:
        z = (action - self.mode) / self.log_std.exp()
        return -0.5 * z.square().sum(1) - (self.log_std.sum() + len(self.log_std) * _HALF_LOG_TAU)

    def entropy(self) -> Tensor:
        each = self.log_std.sum() + len(self.log_std) * (_HALF_LOG_TAU + 0.5)
        return each.expand(len(self.mode))


class SquashedGaussian:
    """tanh of independent normals, from (N, D) means and log standard deviations, as in SAC.

    With probability `epsilon` the action is uniform instead, in `sample` and `log_prob` alone.
    """

    def __init__(self, mean: Tensor, log_std: Tensor, epsilon: Tensor) -> None:
        self.mean, self.log_std, self.epsilon = mean, log_std, epsilon

    @property
    def mode(self) -> Tensor:
        return self.mean.tanh()

    def sample(self, rng: Stream = None) -> Tensor:
        rng, shape = _stream(rng), self.mean.shape
        noise = torch.from_numpy(rng.standard_normal(shape)).to(self.mean)
        action = self.mean.addcmul(self.log_std.exp(), noise).tanh().detach()
        if (uniform := rng.random(len(action)) < float(self.epsilon)).any():
            drawn = torch.from_numpy(rng.uniform(-1, 1, shape)[uniform])
            action[torch.from_numpy(uniform)] = drawn.to(action)
        return action

    def rsample(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """From standard normal `noise` to the value before tanh, and its normal log density."""
        density = (noise.square() / -2 - self.log_std).sum(1) - noise.shape[1] * _HALF_LOG_TAU
        return self.mean.addcmul(self.log_std.exp(), noise), density

    def normal_log_prob(self, unsquashed: Tensor) -> Tensor:
        """Of a value before tanh. Ratios of densities are the same after it."""
        z = (unsquashed - self.mean) / self.log_std.exp()
        return (z.square() / -2 - self.log_std).sum(1) - z.shape[1] * _HALF_LOG_TAU

    def log_prob(self, action: Tensor) -> Tensor:
        unsquashed = action.clamp(-1 + 1e-6, 1 - 1e-6).atanh()
        own = self.normal_log_prob(unsquashed) - log_tanh_slope(unsquashed)
        uniform = self.epsilon.log() - action.shape[1] * math.log(2)
        return torch.logaddexp(own + (-self.epsilon).log1p(), uniform)


def log_tanh_slope(x: Tensor) -> Tensor:
    """(N, D) to (N,): the sum of log(1 - tanh²x), which stays finite."""
    return 2 * (math.log(2) - x - nn.functional.softplus(-2 * x)).sum(1)


class Joint:
    """Independent parts, whose (N, width) actions lie side by side as real numbers."""

    def __init__(self, parts: Sequence[Categorical | Gaussian], widths: Sequence[int]) -> None:
        self.parts, self.widths = parts, widths

    @property
    def mode(self) -> Tensor:
        return torch.cat([part.mode.float() for part in self.parts], 1)

    def sample(self, rng: Stream = None) -> Tensor:
        return torch.cat([part.sample(rng).float() for part in self.parts], 1)

    def log_prob(self, action: Tensor) -> Tensor:
        pieces = zip(self.parts, action.split(list(self.widths), 1), strict=True)
        return torch.stack([part.log_prob(piece) for part, piece in pieces]).sum(0)

    def entropy(self) -> Tensor:
        return torch.stack([part.entropy() for part in self.parts]).sum(0)


Distribution = Categorical | Gaussian | SquashedGaussian | Joint


def _stream(rng: Stream) -> np.random.Generator:
    assert not isinstance(rng, torch.Generator)
    return rng or np.random.default_rng(int(torch.randint(2**62, ())))
