"""A log's rows, dealt into folds."""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from fdiv_torch._math.returns import leads_on
from fdiv_torch._math.trees import Obs, each, leaves, parts, take
from fdiv_torch.learning.replay.n_step import END, n_step_returns
from fdiv_torch.models import Normalizer
from fdiv_torch.transitions import Transitions

FOLDS = 5
_RUN = 32  # Rows that stay together in a log of few episodes, as neighbours give each other away.
_CACHED = 10**8  # Numbers in all observations, up to which they are encoded only once.


class Rows:
    """The columns of a log, on `device`. `encode` and `normalizer` give the networks' inputs.

    Attributes:
        weight: (N,) with mean 1.
        link: (N,) the row that follows each, or END.
        episode: (N,) ids. A stretch of rows that follow each other counts as an episode.
        block: (N,) shuffled ids of the groups of rows that are held out together.
        fold: (N,) from 0 to FOLDS - 1.
        cut_early: whether each episode that meets a time limit lacks its last row.
        one_step: whether every row is a decision of its own.
    """

    def __init__(
        self,
        log: Transitions,
        encode: Callable[[Obs], Obs],
        device: torch.device,
        normalizer: Normalizer | None = None,
    ) -> None:
        self.log, self._encode, self.device, self._normalizer = log, encode, device, normalizer
        place = torch.arange(len(log), device=device)
        self.action, self.reward = log.action.to(device), log.reward.to(device, torch.float64)
        self.terminated = place < 0 if log.terminated is None else log.terminated.to(device)
        self.one_step, self.cut_early = bool(self.terminated.all()), False
        weight = torch.ones_like(self.reward) if log.weight is None else log.weight.to(self.reward)
        self.weight = weight / weight.mean()
        self.link = (place + log.stride).where(leads_on(log, log.stride).to(device), END)
        order = (place % log.stride).argsort(stable=True)
        ended = (self.link[order] == END).long()
        self.episode = torch.empty_like(place).index_put_((order,), ended.cumsum(0) - ended)
        block = self.episode
        if int(ended.sum()) < 5 * FOLDS:
            block = place // max(min(_RUN, len(log) // (5 * FOLDS)), 1)
        shuffled = torch.randperm(int(block.max()) + 1, generator=torch.Generator().manual_seed(0))
        self.block = shuffled.to(device)[block]
        self.fold = self.block % FOLDS

    def __len__(self) -> int:
        return len(self.reward)

    def mean(self, column: Tensor) -> Tensor:
        """Over the rows, by their weights."""
        return torch.tensordot(self.weight.to(column.dtype), column, 1) / len(self)

    def draw(self, size: int, generator: torch.Generator | None) -> Tensor:
        """Random rows, by their weights."""
        draws = torch.rand(size, generator=generator, dtype=torch.float64).to(self.device)
        return torch.searchsorted(self._edges, draws * self._edges[-1]).clamp(max=len(self) - 1)

    @cached_property
    def _edges(self) -> Tensor:
        return self.weight.cumsum(0)

    def returns(self, rows: Tensor, gamma: float, steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """`n_step_returns` of these rows, in float32."""
        total, discount, last = n_step_returns(
            rows, self.link, self.reward, self.terminated, gamma, steps
        )
        return total.float(), discount.float(), last

    def value_range(self, gamma: float) -> tuple[float, float]:
        """A state's value if all rows were alike, and the most that the rewards allow."""
        ending, most = float(self.terminated.double().mean()), float(self.reward.max())
        return float(self.reward.mean()) / (1 - gamma * (1 - ending)), max(most, most / (1 - gamma))

    def firsts(self) -> Tensor:
        """(N,) whether a row begins an episode."""
        return torch.ones_like(self.terminated).index_fill_(0, self.link[self.link != END], False)

    def fit_normalizer(self) -> None:
        """Unless it has statistics already."""
        if self._normalizer is not None and not self._normalizer.count:
            order = torch.randperm(len(self), generator=torch.Generator().manual_seed(0))
            for span in parts(self.log.obs):
                self._normalizer.update(self.encoded(take(self.log.obs, order[span])))

    def encoded(self, obs: Obs) -> Obs:
        """Some of the log's observations, as the policy takes them."""
        return each(lambda leaf: leaf.to(self.device), self._encode(obs))

    def normalized(self, obs: Obs) -> Obs:
        """The same, as the networks' layers take them."""
        obs = self.encoded(obs) if self._normalizer is None else self._normalizer(self.encoded(obs))
        return each(lambda leaf: leaf.float() if leaf.is_floating_point() else leaf, obs)

    def inputs(self, rows: Tensor, following: bool = False) -> Obs:
        """The normalised observations of some rows, or those `following` them."""
        if not following and self._cache is not None:
            return self._cache.index_select(0, rows)
        obs = self.log.next_obs if following else self.log.obs
        return self.normalized(take(obs, rows.to(self.log.reward.device)))

    def spans(self, repeats: int = 1) -> Iterator[Tensor]:
        """All rows, in parts small enough to go through a network that many times over."""
        return iter(torch.arange(len(self), device=self.device).split(self.part_size(repeats)))

    def part_size(self, repeats: int = 1) -> int:
        """The rows in one of those parts."""
        return max(min(4096, 2**22 // self._width) // repeats, 1)

    @cached_property
    def by_fold(self) -> Tensor:
        """(FOLDS, n) the rows of each fold, repeated where it has fewer. An empty one borrows."""
        own = [(self.fold == k).nonzero()[:, 0] for k in range(FOLDS)]
        own = [rows if len(rows) else own[0] for rows in own]
        place = torch.arange(max(map(len, own)), device=self.device)
        return torch.stack([rows[place % len(rows)] for rows in own])

    def training(self, size: int, generator: torch.Generator | None) -> Tensor:
        """(FOLDS·size,) random rows. The k-th share has none from fold k."""
        order, sizes = self._by_fold_flat
        draws = torch.rand(FOLDS, size, generator=generator, dtype=torch.float64).to(self.device)
        place = sizes.cumsum(0)[:, None] + (draws * (len(self) - sizes[:, None])).long()
        return order[place.flatten() % len(self)]

    @cached_property
    def _by_fold_flat(self) -> tuple[Tensor, Tensor]:
        return self.fold.argsort(stable=True), self.fold.bincount(minlength=FOLDS)

    @cached_property
    def _width(self) -> int:
        first = self.encoded(each(lambda leaf: leaf[:1], self.log.obs))
        return sum(leaf.numel() for leaf in leaves(first).values())

    @cached_property
    def _cache(self) -> Tensor | None:
        first = self.encoded(each(lambda leaf: leaf[:1], self.log.obs))
        if not isinstance(first, Tensor) or self._width * len(self) > _CACHED:
            return None
        spans = (rows.to(self.log.reward.device) for rows in self.spans())
        return torch.cat([self.normalized(take(self.log.obs, rows)) for rows in spans])
