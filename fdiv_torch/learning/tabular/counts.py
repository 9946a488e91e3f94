"""A model of a tabular task, from the counts of all that it was seen to do."""

from typing import Any

import torch
from torch import Tensor, nn

from fdiv_torch._math.checks import column, indices
from fdiv_torch.transitions import Transitions


class Counts(nn.Module):
    """What followed each state-action pair. Only outcomes that were seen take room.

    Attributes:
        tries, rewards: (S, A) how often each pair was tried, and the sum of its rewards.
        outcomes: (K,) sorted ids, pair·(S + 1) + s'. The state S stands for a termination.
        times: (K,) how often each was seen.
    """

    tries: Tensor
    rewards: Tensor
    outcomes: Tensor
    times: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("tries", torch.zeros_like(like))
        self.register_buffer("rewards", torch.zeros_like(like))
        self.register_buffer("outcomes", like.new_zeros(0, dtype=torch.long))
        self.register_buffer("times", like.new_zeros(0))

    def add(self, batch: Transitions) -> Tensor:
        """Count a batch by its weights, and return its (N,) states."""
        ids, states = self._outcome_ids(batch), len(self.tries)
        pair = ids // (states + 1)
        once = (
            self.tries.new_ones(len(batch)) if batch.weight is None else batch.weight.to(self.tries)
        )
        self.tries.view(-1).index_add_(0, pair, once)
        self.rewards.view(-1).index_add_(0, pair, once * batch.reward.to(once))
        seen = torch.cat([self.outcomes, ids])
        self.outcomes, place = seen.unique(return_inverse=True)
        self.times = place.bincount(torch.cat([self.times, once]))
        return pair // self.tries.shape[1]

    def place_of(self, batch: Transitions) -> Tensor:
        """(N,) where each row of a counted batch is among the `outcomes`."""
        return torch.searchsorted(self.outcomes, self._outcome_ids(batch))

    def moves(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each outcome: its pair, its next state, and the chance of going on to that."""
        states = len(self.tries)
        pair, successor = self.outcomes // (states + 1), self.outcomes % (states + 1)
        chance = self.times / self.tries.view(-1)[pair] * (successor < states)
        return pair, successor.clamp(max=states - 1), chance.nan_to_num(0)

    def _outcome_ids(self, batch: Transitions) -> Tensor:
        states, actions = self.tries.shape
        state, action, successor = (
            indices(name, column(name, getattr(batch, name), len(batch)), size)
            for name, size in (("obs", states), ("action", actions), ("next_obs", states))
        )
        if batch.terminated is not None:
            successor = successor.masked_fill(batch.terminated, states)
        return (state * actions + action) * (states + 1) + successor

    def action_values(
        self, policy: Tensor, reward: Tensor, gamma: float, value: Tensor, sweeps: int
    ) -> tuple[Tensor, Tensor]:
        """Q (S, A) and v (S,) of `policy`, after `sweeps` Bellman backups from `value`.

        A pair that was never tried is taken to stay where it is.
        """
        pair, successor, chance = self.moves()
        onward, staying = gamma * chance, gamma * (self.tries == 0)
        state, flow = pair // self.tries.shape[1], onward * policy.reshape(-1)[pair]
        earned, stay = (policy * reward).sum(1), (policy * staying).sum(1)
        for _ in range(sweeps):
            swept = earned.addcmul(stay, value).index_add_(0, state, flow * value[successor])
            # Undiscounted, a cycle would swing for ever and the values rise without end.
            value = swept if gamma < 1 else (swept + value) / 2 - swept[state[0]] / 2
        q = reward + staying * value[:, None]
        q.view(-1).index_add_(0, pair, onward * value[successor])
        return q, value

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name in ("outcomes", "times"):  # They grow.
            if prefix + name in state:
                self.get_buffer(name).resize_(state[prefix + name].shape)
        super()._load_from_state_dict(state, prefix, *rest)
