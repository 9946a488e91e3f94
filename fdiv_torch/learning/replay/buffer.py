"""A replay buffer that holds each observation once."""

from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from fdiv_torch._math.returns import leads_on
from fdiv_torch._math.trees import Obs, each, leaves, take
from fdiv_torch.learning.replay.n_step import END, n_step_returns
from fdiv_torch.transitions import Transitions

_COLUMNS = {"reward": torch.float32, "terminated": torch.bool}
_COLUMNS |= {"next_slot": torch.int32, "link": torch.int32}


class ReplayBuffer:
    """A ring of `size` slots on the CPU. It takes its shapes from the first batch.

    A slot holds an observation and, once that has been acted on, the step. Its `next_slot` holds
    the next observation, and its `link` the next step of the episode, which is that slot too if it
    has one. Both lead to newer slots, so neither crosses the ring's seam. The last observation
    before a time limit has a slot with no step.

    Attributes:
        written: how many slots have been filled in all.
        changed_from: the first of those that may differ from the last `changes`.
    """

    def __init__(self, size: int) -> None:
        self.size, self.written, self.changed_from = size, 0, 0
        self._slots: dict[str, Any] = {}
        self._origin: Obs = None  # Floats are stored as float32, less the first observation.
        # For each episode that goes on: the number of its newest slot, and of the one before.
        self._open: list[tuple[int, int]] = []
        self._rewards: set[float] = set()  # A few of those seen.
        self._terminated = False

    def __len__(self) -> int:
        return min(self.written, self.size)

    @property
    def eventless(self) -> bool:
        """Whether every step so far had the same reward, and none terminated."""
        return len(self._rewards) < 2 and not self._terminated

    def add(self, batch: Transitions, mask: Tensor | None, next_mask: Tensor | None) -> None:
        """Store rows in time order. One that goes on from the last batch is linked to it."""
        most = max(self.size // 4 // batch.stride, 1) * batch.stride  # So none overwrites itself.
        for rows in torch.arange(len(batch)).split(most):
            self._add(batch.select(rows), *(m if m is None else m[rows] for m in (mask, next_mask)))

    def sample(
        self, size: int, gamma: float, steps: int, generator: torch.Generator | None
    ) -> tuple[Obs, Tensor, Tensor, Tensor, Obs, Tensor, Tensor]:
        """The fields of a `Sample` of `steps`-step returns, with observations as they were given.

        Its `last` is the slot of the observation that the return goes on from.
        """
        slots = self._slots
        rows = torch.randint(len(self), (size,), generator=generator)
        while (empty := slots["next_slot"][rows] == END).any():
            rows[empty] = torch.randint(len(self), (int(empty.sum()),), generator=generator)
        columns = slots["link"], slots["reward"], slots["terminated"]
        reward, discount, last = n_step_returns(rows, *columns, gamma, steps)
        last = slots["next_slot"][last].long()
        return self._obs(rows), slots["action"][rows], reward, discount, self._obs(last), rows, last

    def mask(self, slots: Tensor) -> Tensor | None:
        """What is legal in the observations of these slots."""
        return self._slots["mask"][slots] if "mask" in self._slots else None

    def changes(self) -> dict[str, Any]:
        """What a copy needs, to follow this buffer from the last call on."""
        first = max(self.changed_from, self.written - self.size)
        slots = take(self._slots, torch.arange(first, self.written) % self.size)
        self.changed_from = min([self.written, *(before for _, before in self._open)])
        return {"first": first, "written": self.written, "slots": slots, "origin": self._origin}

    def apply(self, changes: dict[str, Any]) -> None:
        """Follow another buffer. Its episodes do not go on here."""
        self._origin, self.written = changes["origin"], changes["written"]
        self._store(torch.arange(changes["first"], self.written), changes["slots"])
        self.changed_from = self.written

    def _add(self, batch: Transitions, mask: Tensor | None, next_mask: Tensor | None) -> None:
        if self._origin is None:
            self._origin = each(
                lambda x: x[:1].double() if x.is_floating_point() else x[:0], batch.obs
            )
        obs, linked = self._packed(batch.obs), leads_on(batch, batch.stride)
        terminated = torch.zeros_like(linked) if batch.terminated is None else batch.terminated

        # A row takes over the slot that its episode left open, or else gets a new one.
        number = self._reopen(obs, ~linked.roll(batch.stride))
        number[number == END] = self._claim(int((number == END).sum()))

        # Its next observation is in a later row's slot, or else gets a slot with no step.
        loose = (~linked & ~terminated).nonzero()[:, 0]
        extra = self._claim(len(loose))
        next_slot = number.roll(-batch.stride).where(linked, number).index_put((loose,), extra)
        next_slot %= self.size

        action = batch.action.float() if batch.action.is_floating_point() else batch.action.int()
        step = {"action": action, "reward": batch.reward, "terminated": terminated}
        step |= {"next_slot": next_slot, "link": next_slot.where(linked, END)}
        self._store(number, step | {"obs": obs}, mask)
        no_step = {name: torch.zeros_like(column[loose]) for name, column in step.items()}
        no_step |= {"next_slot": torch.full_like(extra, END)}
        last_obs = self._packed(take(batch.next_obs, loose))
        self._store(
            extra, no_step | {"obs": last_obs}, None if next_mask is None else next_mask[loose]
        )

        going = slice(None) if batch.truncated is None else ~batch.truncated[loose]
        self._open = list(zip(extra[going].tolist(), number[loose][going].tolist(), strict=True))

    def _claim(self, count: int) -> Tensor:
        """The numbers of that many new slots."""
        self.written += count
        return torch.arange(self.written - count, self.written)

    def _reopen(self, obs: Obs, starts: Tensor) -> Tensor:
        """(N,) the open slot with a row's observation, or END. The step before links to it."""
        number, waiting = torch.full(starts.shape, END), defaultdict(list)
        for newest, before in self._open:
            if before >= self.written + 2 * len(starts) - self.size:  # It outlasts this batch.
                waiting[_key(self._slots["obs"], newest % self.size)].append((newest, before))
        for row in starts.nonzero()[:, 0].tolist() if waiting else []:
            if same := waiting.get(_key(obs, row)):
                newest, before = same.pop(0)
                number[row], self._slots["link"][before % self.size] = newest, newest % self.size
        return number

    def _store(self, numbers: Tensor, columns: dict[str, Any], mask: Tensor | None = None) -> None:
        if self.eventless:
            self._rewards.update(
                columns["reward"][columns["next_slot"] != END].unique()[:2].tolist()
            )
            self._terminated = bool(columns["terminated"].any())
        if mask is not None:
            columns = columns | {"mask": mask}
        elif "mask" in self._slots:
            self._slots["mask"][numbers % self.size] = True
        for name, tree in columns.items():
            if name not in self._slots:
                self._slots[name] = each(partial(self._ring, name), tree)
            given = leaves(tree)
            for path, ring in leaves(self._slots[name]).items():
                ring[numbers % self.size] = given[path].to(ring)

    def _ring(self, name: str, like: Tensor) -> Tensor:
        """It takes memory only as it is written to. A mask begins by allowing everything."""
        make = torch.ones if name == "mask" else torch.empty
        return make(self.size, *like.shape[1:], dtype=_COLUMNS.get(name, like.dtype))

    def _packed(self, obs: Obs) -> Obs:
        return each(lambda x, origin: (x - origin).float() if len(origin) else x, obs, self._origin)

    def _obs(self, slots: Tensor) -> Obs:
        stored = take(self._slots["obs"], slots)
        return each(lambda x, origin: x + origin if len(origin) else x, stored, self._origin)


def bytes_for_each_slot(obs: Obs, action_size: int, options: int) -> int:
    """Of a buffer for such observations, with `options` in a mask."""
    sizes = (
        x[0].numel() * (4 if x.is_floating_point() else x.element_size())
        for x in leaves(obs).values()
    )
    return (
        sum(sizes) + 4 * action_size + options + sum(dtype.itemsize for dtype in _COLUMNS.values())
    )


def _key(obs: Obs, row: int) -> bytes:
    return b"".join(leaf[row].numpy().tobytes() for leaf in leaves(obs).values())
