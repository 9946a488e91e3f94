"""What the columns of a table hold, as numbers. Training and prediction both read through this."""

import re
from collections.abc import Collection, Iterator
from itertools import compress
from typing import Any, Literal

import numpy as np

from fdiv_torch.data.coding import Distinct, places_among, spelling
from fdiv_torch.data.log import Hints
from fdiv_torch.data.notation import EMPTY_WORDS, FLAG_WORDS, ISO, MARKS, Text, is_date
from fdiv_torch.data.raw import Flaw
from fdiv_torch.data.tables import Table
from fdiv_torch.spaces.schema import Field

_FEW = 20  # Different cells. So few may be labels, though most of them are numbers.
_DAY = np.timedelta64(86_400, "s")


class Columns:
    """The `cells` of some columns of a table. An empty cell becomes NaN."""

    def __init__(
        self, table: Table, names: Collection[str], labels: Collection[str], hints: Hints
    ) -> None:
        self.cells, self.table, self.hints = table.read(names, labels), table, hints
        self.forms, self._texts = table.forms, dict[str, Text]()

    def is_flat(self, name: str) -> bool:
        """Whether it has one cell in each row."""
        return isinstance(self.cells[name], Distinct) or getattr(self.cells[name], "ndim", 0) == 1

    def kind(self, name: str, action: bool = False) -> Literal["number", "date", "category"]:
        """That of most cells, so that one typing error makes no labels of a number.

        An `action` such as "none", "yes" or "5%" is a label. So is "007", where spaces are guessed.
        """
        if not (text := self._text(name)):
            return "date" if self.cells[name].dtype.kind == "M" else "number"
        filled = text.rows(lambda shape: shape not in EMPTY_WORDS or (action and shape == "none"))
        if 2 * text.rows(is_date) > filled:
            return "date"
        numbers = text.rows(lambda x: text.fits(x) and not (action and re.search("[%$€£¥₹(]", x)))
        odd = filled - numbers - (0 if action else text.rows(FLAG_WORDS.__contains__))
        if not odd:
            guessed = not self.hints.spaces or (action and self.hints.spaces[1] is None)
            return "category" if guessed and text.rows(re.compile("01+$").match) else "number"
        typo = odd <= max(1, filled / 100) or text.rows(re.compile("#").match)
        amounts = len(text.cells.values) > _FEW and text.marks
        return "number" if 2 * numbers > filled and (typo or amounts) else "category"

    def coded(self, name: str, field: Field) -> tuple[np.ndarray, list[str]]:
        """The codes of an observation or an action, and the labels that `field` lacks."""
        if field.indexed:
            labels = self.labels(name)
            places = places_among(field.labels, labels.values)
            return labels.coded(places), [*filter(None, compress(labels.values, places < 0))]
        if field.kind == "date":
            return self._days(name, field), []
        pointed = field.kind == "category" and float in map(type, field.labels) and self._text(name)
        values = pointed.numbers(".") if pointed else self.numbers(name, field.form)
        unseen = np.setdiff1d(values if field.labels else [], field.labels + field.gap_codes)
        return values, [*filter(None, map(spelling, unseen.tolist()))]

    def labels(self, name: str) -> Distinct:
        """As text, of which "" is an empty cell."""
        cells = self.cells[name]
        cells = cells if isinstance(cells, Distinct) else Distinct.of_array(cells)
        spelled = Distinct.of(map(spelling, cells.values))
        return Distinct(spelled.values, spelled.index[cells.index])

    def numbers(self, name: str, remembered: str = "") -> np.ndarray:
        """A duration is in days."""
        cells = self.cells[name]
        if text := self._text(name):
            if all(hasattr(x, "ordinal") for x in cells.values):  # Periods of pandas.
                return np.array([cell.ordinal for cell in cells.values])[cells.index]
            return text.numbers(self._mark(name, text, remembered))
        if cells.dtype.kind == "M":
            raise Flaw(f"column {name!r} has dates, where numbers are needed")
        return cells / _DAY if cells.dtype.kind == "m" else cells

    def dates(self, name: str, remembered: str = "") -> np.ndarray:
        """As datetime64, or as they are if the column holds numbers."""
        if not (text := self._text(name)):
            return self.cells[name]
        if self.hints.version < 4:
            text.refuse(lambda shape: is_date(shape) and not ISO.match(shape), "is no ISO date")
        orders, dotted = text.orders(), "dmy" if text.rows(re.compile(r"\d+\.").match) else ""
        order = orders[0] if len(orders) == 1 else self.hints.date_order or remembered or dotted
        why = "could have the day or the month first, as could all its column; set date_order"
        if orders and not order:
            text.refuse(is_date, f"{why} (--date-order) to dmy or mdy")
        if orders:
            self.forms[name] = order
        return text.dates(order or "dmy")

    def _days(self, name: str, field: Field) -> np.ndarray:
        """Since 1970. Numbers far from the log's days count from another start, as Excel's do."""
        if (dates := self.dates(name, field.form)).dtype.kind != "M":
            if (abs(dates - field.fill) > 50 * 365).sum() > len(dates) / 2:
                raise Flaw(f"column {name!r} has numbers, where the policy needs dates")
            return dates
        if self.hints.version < 4 and not (self._text(name) or self.table.delimiter):
            return (dates - np.datetime64(0, "s")) / _DAY  # This differs in the last bit.
        return (dates.astype("M8[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "s") / 86_400

    def _mark(self, name: str, text: Text, remembered: str) -> str:
        """The decimal mark, by the column's own cells or else by all that is known."""
        marked = [x for x in text.shapes.values if text.fits(x) and re.search("[.,]", x)]
        for marks in self._evidence(text, remembered) if marked else ():
            if len(found := set(marks) & set(MARKS)) == 1:
                return self.forms.setdefault(name, found.pop())
        # A program that wrote 12.500 for 12.5 would have written 900.000 beside it.
        padded = marked and any(re.search(r"\.\d\d0$", cell) for cell in text.cells.values)
        uneven = padded and text.rows(lambda shape: text.fits(shape) and shape not in marked)
        doubt = self.table.delimiter == ";" or (uneven and self.table.delimiter != ",")
        why = "could have a decimal mark or thousands, as could all its column; set decimal"
        text.refuse(lambda x: x in marked and (doubt or "," in x), f"{why} (--decimal) to . or ,")
        return "."

    def _evidence(self, text: Text, remembered: str) -> Iterator[Collection[str]]:
        """The decimal marks that each source shows, the surest first."""
        yield text.marks[:1]
        yield self.hints.decimal
        others = (name for name in self.cells if self._text(name) and self.kind(name) == "number")
        used = {mark for name in others for mark in self._text(name).marks}
        used |= {*self.forms.values()} & {","}
        yield used
        if self.hints.version < 4 and (used or self.table.delimiter != ";"):
            yield "," if used else "."
        sample = Text(Distinct.of(self.table.sample)).marks
        yield "." if "." in sample and self.table.delimiter == "," else sample
        yield remembered
        yield [field.form for fields in self.hints.fields.values() for field in fields]

    def _text(self, name: str) -> Any:
        """Or None, for an array."""
        if name not in self._texts and isinstance(cells := self.cells[name], Distinct):
            place = self.table.place
            self._texts[name] = Text(cells, lambda row: f"{place(row)}, column {name!r}")
        return self._texts.get(name)
