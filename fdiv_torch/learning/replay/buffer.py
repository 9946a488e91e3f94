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

    def __len__(self) -> int:
        return min(self.written, self.size)

    def add(self, batch: Transitions, mask: Tensor | None, next_mask: Tensor | None) -> None:
        """Store rows in time order. One that goes on from the last batch is linked to it."""
        if len(batch) > (most := max(self.size // 4, 1)):
            for rows in torch.arange(len(batch)).split(max(most // batch.stride, 1) * batch.stride):
                self._add(
                    batch.select(rows), *(m if m is None else m[rows] for m in (mask, next_mask))
                )
        else:
            self._add(batch, mask, next_mask)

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
        count, stride = len(batch), batch.stride
        if self._origin is None:
            self._origin = each(
                lambda x: x[:1].double() if x.is_floating_point() else x[:0], batch.obs
            )
        obs, next_obs = self._packed(batch.obs), self._packed(batch.next_obs)
        linked, none = leads_on(batch, stride), torch.zeros(count, dtype=torch.bool)
        terminated = none if batch.terminated is None else batch.terminated
        starts = torch.ones(count, dtype=torch.bool)
        starts[stride:] = ~linked[:-stride]

        # Each row gets a new slot, unless it goes on from an open one. Loose ends get one more.
        number, continued = torch.full((count,), END), self._continued(obs, starts, count)
        for row, (newest, _) in continued.items():
            number[row] = newest
        loose, fresh = (~linked & ~terminated).nonzero()[:, 0], number == END
        number[fresh] = self.written + torch.arange(int(fresh.sum()))
        after = self.written + int(fresh.sum()) + torch.arange(len(loose))
        self.written += int(fresh.sum()) + len(loose)
        following = number.roll(-stride).where(linked, number).index_put((loose,), after)

        action = batch.action.float() if batch.action.is_floating_point() else batch.action.int()
        step = {"action": action, "reward": batch.reward, "terminated": terminated}
        step |= {
            "next_slot": following % self.size,
            "link": (following % self.size).where(linked, END),
        }
        self._store(number, step | {"obs": obs} | self._legal(mask, count))
        ends = {"obs": take(next_obs, loose), "next_slot": after * 0 + END}
        ends |= {name: torch.zeros_like(step[name][loose]) for name in step if name != "next_slot"}
        self._store(
            after, ends | self._legal(None if next_mask is None else next_mask[loose], len(loose))
        )
        for newest, before in continued.values():
            self._slots["link"][before % self.size] = newest % self.size
        going = slice(None) if batch.truncated is None else ~batch.truncated[loose]
        self._open = list(zip(after[going].tolist(), number[loose][going].tolist(), strict=True))

    def _continued(self, obs: Obs, starts: Tensor, count: int) -> dict[int, tuple[int, int]]:
        """The rows among `starts` whose observation is in an open slot, each with that entry."""
        waiting: dict[bytes, list[tuple[int, int]]] = defaultdict(list)
        for entry in self._open:
            if entry[1] >= self.written + 2 * count - self.size:  # It outlasts this batch.
                waiting[_key(self._slots["obs"], entry[0] % self.size)].append(entry)
        rows = starts.nonzero()[:, 0].tolist() if waiting else []
        return {row: same.pop(0) for row in rows if (same := waiting.get(_key(obs, row)))}

    def _legal(self, mask: Tensor | None, count: int) -> dict[str, Tensor]:
        if mask is None and "mask" in self._slots:
            mask = torch.ones(count, self._slots["mask"].shape[1], dtype=torch.bool)
        return {} if mask is None else {"mask": mask}

    def _store(self, numbers: Tensor, columns: dict[str, Any]) -> None:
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
