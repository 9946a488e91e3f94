"""The one road from a table to the columns of a log."""

from dataclasses import replace
from typing import Any

import numpy as np

from fdiv_torch.data.coding import Distinct
from fdiv_torch.data.columns import Columns
from fdiv_torch.data.fields import categories
from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import Roles, assign, categorical, known_fields, remarks
from fdiv_torch.data.raw import Flaw, Raw, gather, listed
from fdiv_torch.data.tables import Table
from fdiv_torch.spaces.schema import Field

_IDS = "episode", "copy", "unit"  # Roles whose values only need to differ.
_FORMS = {",": "decimal commas", "dmy": "the day first", "mdy": "the month first"}


def read_table(table: Table, hints: Hints) -> Raw:
    """With arrays of its own, which may be changed in place."""
    roles = assign(table.names, hints)
    columns = _LogColumns(table, roles, hints)
    found = {role: {name: columns.read(role, name) for name in roles[role]} for role in roles}
    roles = {role: names for role, names in roles.items() if found[role][names[0]] is not None}
    raw = Raw({}, notes=remarks(table.names, roles) + columns.notes, place=table.place)
    for form, words in _FORMS.items():
        if names := [name for name in columns.forms if columns.forms[name] == form]:
            raw.notes.append(f"Read {listed(names)} with {words}.")
    raw.fields = columns.fields
    columns.cells.clear()  # So that each column is freed as it is copied.
    for role, names in roles.items():
        raw.columns |= gather({role: names}, found[role].pop, copy=table.lent)
    return raw


class _LogColumns(Columns):
    """Each is read as its role asks. That leaves its field in `fields`, and any `notes`."""

    def __init__(self, table: Table, roles: Roles, hints: Hints) -> None:
        self.fields, self.notes = dict[str, Field](), list[str]()
        self._roles, self._known = roles, known_fields(roles, hints)
        self._declared = {*categorical(roles, hints), *table.categorical}
        self._later = dict(zip(roles["obs"], roles.get("next_obs", []), strict=False))
        labels = {name for name in self._known if self._known[name].indexed}
        labels |= self._declared - self._known.keys()
        labels |= {self._later[name] for name in labels & self._later.keys()}
        labels |= {name for role in _IDS for name in roles.get(role, [])}
        super().__init__(
            table, {name: role for role in roles for name in roles[role]}, labels, hints
        )

    def read(self, role: str, name: str) -> Any:
        """Arrays stay as they are. A clock that cannot be read gives None."""
        if not self.is_flat(name):
            return self.cells[name]
        if role in ("obs", "action", "next_obs"):
            return self._observed(role, name)
        if role in _IDS:
            return self._ids(name)
        return self._clock(name) if role == "time" else self.numbers(name)

    def _observed(self, role: str, name: str) -> np.ndarray:
        """A successor is coded as its observation, which has been read before it."""
        both = [*filter(self.is_flat, dict.fromkeys([name, self._later.get(name, name)]))]
        if not (field := self.fields.get(name) or self._known.get(name)):
            kind = "category" if name in self._declared else self.kind(name, role == "action")
            field, alone = Field(name, kind), len(self._roles[role]) == 1
            if kind == "category":
                field = categories(name, [*map(self.labels, both)], role, alone, self.notes)
        codes, unseen = self.coded(name, field)
        if unseen and name in self._known:
            if role == "action" and field.indexed:
                raise Flaw(f"column {name!r} has actions that the policy lacks: {listed(unseen)}")
            self.notes.append(f"The policy does not know {listed(unseen)} in column {name!r}.")
        setting = self.hints.date_order if field.kind == "date" else self.hints.decimal
        self.fields |= dict.fromkeys(both, replace(field, form=self.forms.get(name, setting)))
        return codes

    def _ids(self, name: str) -> np.ndarray:
        """Numbered as they appear. Before version 4, only Arrow's numbers were."""
        if isinstance(cells := self.cells[name], np.ndarray) and (cells == cells).all():
            by_value = self.hints.version < 4 and self.table.columns
            return cells if by_value else Distinct.of_array(cells).index
        labels = self.labels(name)
        return labels.coded(np.arange(len(labels.values)))

    def _clock(self, name: str) -> np.ndarray | None:
        """One that was found only by its name need not be one."""
        if self.hints.version < 4 and isinstance(cells := self.cells[name], Distinct):
            unread = "%" if self.table.delimiter else "%,"  # Such text was no clock then.
            if any(sign in str(cell) for cell in cells.values for sign in unread):
                return None
        try:
            times = self.dates(name) if self.kind(name) == "date" else self.numbers(name)
        except Flaw as flaw:
            if self.hints.time_column:
                raise
            self.notes.append(f"The rows keep their order, because of {flaw}.")
            return None
        if (missing := np.isnan(times)).any():  # For `check` to refuse.
            return np.where(missing, np.nan, 0) if self.hints.version > 3 else None
        return times.view(np.int64) if times.dtype.kind == "M" else times
