"""A log's rows, dealt into folds."""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fdiv_torch._math.outliers import FAR
from fdiv_torch._math.returns import leads_on
from fdiv_torch._math.trees import Obs, each, leaves, parts, take
from fdiv_torch.learning.offline.units import LEAST_UNITS, find_units
from fdiv_torch.learning.replay.n_step import END
from fdiv_torch.models import Normalizer
from fdiv_torch.transitions import Transitions

FOLDS = 5
MOST_CELLS = 5 * 10**7  # Of a table that is held whole: rows times actions, or times features.


class Rows:
    """The columns of a log, on `device`. `encode` and `normalizer` give the networks' inputs.

    Attributes:
        reward: (N,) to learn from. A lone one that dwarfs all others is cut down, unlike in `log`.
        weight: (N,) with mean 1.
        link: (N,) the row that follows each, or END.
        episode: (N,) ids. A stretch of rows that follow each other counts as an episode.
        unit: (N,) ids from 0 up, equal for rows that are not independent.
        one_step: whether every row is a decision of its own.
        notes: sentences on what was trimmed or assumed.
        cut_early: whether each episode that meets a time limit lacks its last row.
        names: of the observed columns, if they have any.
    """

    def __init__(
        self,
        log: Transitions,
        encode: Callable[[Obs], Obs],
        device: torch.device,
        normalizer: Normalizer | None = None,
        unit: Tensor | None = None,
    ) -> None:
        self.log, self._encode, self.device, self._normalizer = log, encode, device, normalizer
        self.notes: list[str] = []
        self.names: list[str] = []
        place = torch.arange(len(log), device=device)
        self.action = log.action.to(device)
        self.reward = self._trimmed(log.reward.to(device, torch.float64))
        self.terminated = place < 0 if log.terminated is None else log.terminated.to(device)
        self.one_step, self.cut_early = bool(self.terminated.all()), False
        weight = torch.ones_like(self.reward) if log.weight is None else log.weight.to(self.reward)
        self.weight = weight / weight.mean()
        self.link = (place + log.stride).where(leads_on(log, log.stride).to(device), END)
        order = (place % log.stride).argsort(stable=True)
        ended = (self.link[order] == END).long()
        self.episode = torch.empty_like(place).index_put_((order,), ended.cumsum(0) - ended)
        unit = self._units() if unit is None else unit.unique(return_inverse=True)[1]
        self.unit = unit.to(device)

    def __len__(self) -> int:
        return len(self.reward)

    def folds(self, count: int = FOLDS) -> Tensor:
        """(N,) from 0 up. Units stay whole, but if they are few, runs of rows take their place."""
        from sklearn.model_selection import GroupKFold  # It takes a second to load.

        groups, fold = self.unit.cpu().numpy(), np.zeros(len(self), int)
        if groups.max() + 1 < LEAST_UNITS:
            groups = np.arange(len(self)) // np.clip(len(self) // 20, 1, LEAST_UNITS)
        if len(self) > 1:
            dealer = GroupKFold(min(count, groups.max() + 1), shuffle=True, random_state=0)
            for number, (_, held_out) in enumerate(dealer.split(groups, groups=groups)):
                fold[held_out] = number
        return torch.from_numpy(fold).to(self.device)

    def firsts(self) -> Tensor:
        """(N,) whether a row begins an episode."""
        return torch.ones_like(self.terminated).index_fill_(0, self.link[self.link != END], False)

    def columns(self) -> list[Tensor]:
        """The (N,) observed columns, before they are encoded."""
        tables = (leaf.reshape(len(self), -1).cpu() for leaf in leaves(self.log.obs).values())
        return [column for table in tables for column in table.T]

    def fit_normalizer(self) -> None:
        """Unless it has statistics already."""
        if self._normalizer is None or self._normalizer.count:
            return
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(0))
        for some in order.split(self.part_size):
            obs = self.encoded(take(self.log.obs, some.to(self.log.reward.device)))
            # In an episode the rare states may be those that matter, as in a swing-up.
            if self.one_step and not self._normalizer.count:
                self._normalizer.rank_skewed(obs)
            self._normalizer.update(obs)

    def encoded(self, obs: Obs) -> Obs:
        """Some of the log's observations, as the policy takes them."""
        return each(lambda leaf: leaf.to(self.device), self._encode(obs))

    def inputs(self, rows: Tensor, following: bool = False) -> Obs:
        """The normalised observations of some rows, or those `following` them."""
        if not following and self._cache is not None:
            return self._cache.index_select(0, rows.to(self.device))
        obs = self.log.next_obs if following else self.log.obs
        return self._normalized(take(obs, rows.to(self.log.reward.device)))

    @cached_property
    def part_size(self) -> int:
        """The rows that may go through a network at once."""
        return parts(self._first)[0].stop

    @property
    def _first(self) -> Obs:
        return self.encoded(each(lambda leaf: leaf[:1], self.log.obs))

    @cached_property
    def _cache(self) -> Tensor | None:
        if not isinstance(first := self._first, Tensor) or first.numel() * len(self) > MOST_CELLS:
            return None
        spans = torch.arange(len(self), device=self.log.reward.device).split(self.part_size)
        return torch.cat([self._normalized(take(self.log.obs, rows)) for rows in spans])

    def _normalized(self, obs: Obs) -> Obs:
        obs = self.encoded(obs) if self._normalizer is None else self._normalizer(self.encoded(obs))
        return each(lambda leaf: leaf.float() if leaf.is_floating_point() else leaf, obs)

    def _trimmed(self, reward: Tensor) -> Tensor:
        sizes = reward.abs().topk(min(len(reward), 2)).values
        if not 0 < (limit := float(FAR * sizes[-1])) < sizes[0]:
            return reward
        self.notes.append(
            f"One reward of size {float(sizes[0]):.4g} is over {FAR:.0f} times any other, and "
            f"counts as {limit:.4g} in learning, though in full in the estimate. If it is real, "
            "the log is too short to say how often it comes."
        )
        warnings.warn(self.notes[-1], stacklevel=4)
        return reward.clamp(-limit, limit)

    def _units(self) -> Tensor:
        if not self.one_step:
            return self.episode
        # A weight may be a count, whose rows are all alike and yet independent.
        unit = find_units(self.log.obs, self.action, self.reward, copies=self.log.weight is None)
        if (count := unit.max() + 1) < len(self):
            self.notes.append(
                f"The {len(self):,} rows count as {count:,} units, as some repeat another whole, "
                "or in all its observations and its action. If they are independent, or tied in "
                "another way, give unit_column."
            )
        return torch.from_numpy(unit)


def chunks(rows: int, options: int) -> list[slice]:
    """Ranges of rows, so that work on a table of rows by options needs no large copies."""
    size = max(MOST_CELLS // 100 // options, 1)
    return [slice(first, first + size) for first in range(0, rows, size)]
