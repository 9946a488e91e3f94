"""What each network takes of a batch: plain rows, rows in sequences, or observations of its own."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from fdiv_torch._math.trees import Obs, each, parts
from fdiv_torch.models import Normalizer
from fdiv_torch.models.recurrent import Recurrent
from fdiv_torch.transitions import Transitions

_TRUNCATION = 64  # Steps that a gradient goes back through, at most.


class NoMemory(nn.Module):
    """For feed-forward networks, whose rows stand alone.

    Attributes:
        run: how many consecutive rows a minibatch keeps together.
    """

    run = 1

    def begin(
        self, batch: Transitions, masks: tuple[Tensor, ...]
    ) -> tuple[Transitions, tuple[Tensor, ...]]:
        """The batch and its masks, as the rest of an update takes them."""
        return batch, masks

    def for_policy(self, obs: Obs) -> Obs:
        """What the policy takes, from the batch's normalised observations."""
        return obs

    def for_value(self, batch: Transitions) -> Transitions:
        """The batch as the value function takes it, with its weights of this moment."""
        return batch


class PrivilegedValue(nn.Module):
    """A value `net` that sees more than the policy does, through a `normalizer` of its own."""

    def __init__(self, net: nn.Module, normalizer: Normalizer | None) -> None:
        super().__init__()
        self.net, self.normalizer = net, normalizer


class Privileged(NoMemory):
    """For an asymmetric actor-critic. A batch's `obs` is a pair: the policy's, and the critic's."""

    def __init__(self, normalizer: Normalizer | None) -> None:
        super().__init__()
        self.normalizer = normalizer

    def begin(
        self, batch: Transitions, masks: tuple[Tensor, ...]
    ) -> tuple[Transitions, tuple[Tensor, ...]]:
        (obs, seen), (next_obs, next_seen) = batch.obs, batch.next_obs
        if self.normalizer is not None:
            self.normalizer.update(seen)
            seen, next_seen = self.normalizer(seen), self.normalizer(next_seen)
        self._seen = each(lambda x: x.float() if x.is_floating_point() else x, (seen, next_seen))
        return replace(batch, obs=obs, next_obs=next_obs), masks

    def for_value(self, batch: Transitions) -> Transitions:
        return replace(batch, obs=self._seen[0], next_obs=self._seen[1])


class Memory(NoMemory):
    """Truncated backpropagation through time, from stored states.

    A batch's `obs` is a triple: the observation, the state that the policy acted in, which is zeros
    at the start of an episode, and the number of the row's environment. The value function's state
    is carried from batch to batch here.
    """

    run = _TRUNCATION

    def __init__(self, value_encoder: Recurrent) -> None:
        super().__init__()
        self._encoder = (value_encoder,)  # In a tuple, as it is no part of this module's state.
        self._carried: dict[int, Tensor] = {}

    def begin(
        self, batch: Transitions, masks: tuple[Tensor, ...]
    ) -> tuple[Transitions, tuple[Tensor, ...]]:
        order = batch.obs[2].argsort(stable=True)
        batch = batch.select(order)
        obs, self._acted, copy = batch.obs
        heads, going = copy != copy.roll(1), self._acted.any(1)
        heads[0] = True
        # A gap of two between sequences keeps those of the next observations apart as well.
        self._time = torch.arange(len(batch), device=copy.device) + 2 * (heads | ~going).cumsum(0)
        self._first = torch.zeros_like(self._acted)
        for row in (heads & going).nonzero()[:, 0].tolist():
            self._first[row] = self._carried.get(int(copy[row]), 0)
        self._tails = {int(copy[row]): row for row in heads.roll(-1).nonzero()[:, 0].tolist()}
        cut = heads.roll(-1) if batch.truncated is None else heads.roll(-1) | batch.truncated
        batch = replace(batch, obs=obs, next_obs=batch.next_obs[0], truncated=cut, stride=1)
        return batch, tuple(mask[order] for mask in masks)

    def for_policy(self, obs: Obs) -> Obs:
        return obs, self._acted, self._time

    @torch.no_grad()
    def for_value(self, batch: Transitions) -> Transitions:
        time, before, after = self._time, self._first.clone(), torch.empty_like(self._first)
        follows = time == time.roll(1) + 1
        for span in parts(batch.obs):
            if span.start and follows[span.start]:
                before[span.start] = after[span.start - 1]
            obs = each(lambda leaf, span=span: leaf[span].float(), batch.obs)
            after[span] = self._encoder[0].unroll(obs, before[span], time[span])[1]
        self._carried = {copy: after[row] for copy, row in self._tails.items()}
        before = after.roll(1, 0).where(follows[:, None], before)
        return replace(
            batch, obs=(batch.obs, before, time), next_obs=(batch.next_obs, after, time + 1)
        )
