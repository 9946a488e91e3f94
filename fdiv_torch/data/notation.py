"""Numbers and dates as people type them."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from fdiv_torch.data.coding import Distinct, spelling
from fdiv_torch.data.raw import Flaw

FLAG_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0}
EMPTY_WORDS = "", "na", "n/a", "#n/a", "null", "none", "nan", "-", "\u2013", "\u2014", "?"
MARKS = ".", ","
ISO = re.compile(r"\d{4}-\d\d-\d\d.*")

_CURRENCIES = "$€£¥₹"
_TIDY = str.maketrans("\u00a0\u202f\u2009\u2212\u2019", "   -'")
_TIDY |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # Full-width ASCII.
_SHAPE = str.maketrans("023456789\1", "1111111110")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DAY, _NAMED = r"\d\d?(?:st|nd|rd|th)?", rf"(?:{_MONTH})[a-z]*"
_PAIR = rf"\d\d?[-/.] ?\d\d?|{_DAY}[-/. ]*{_NAMED}|{_NAMED}[-/. ]+{_DAY}"  # A day and its month.
_CALENDAR = rf"(?:{_PAIR})[-/., ]+(?:\d\d){{1,2}}|\d{{4}}[-/.]\d\d?[-/.]\d\d?"
_DATE = re.compile(rf"(?:[a-z]+day, )?({_CALENDAR})(?:[t, ]+(\d+:.*))?")
_TIME = re.compile(r"(\d\d?)(:[\d:.]+) ?([ap]m)? ?(z|utc|gmt|[-+][\d:]+)?")
_ORDERS = {"dmy": "%d %m", "mdy": "%m %d"}


class Text:
    """A column that is no array of numbers, as text. `where` names a row of it.

    A cell is judged by its shape, in which every digit is 1 but a leading 0. A million numbers
    have only a few shapes.

    Attributes:
        cells: in lower case.
        shapes: of the values of `cells`.
    """

    def __init__(self, given: Distinct, where: Callable[[int], str] = str) -> None:
        self._given, self._where = given, where
        texts = [x.strip() if type(x) is str else _typed(x) for x in given.values]
        self.cells = Distinct(_edited(texts, lambda x: x.lower().translate(_TIDY)), given.index)
        self.shapes = Distinct.of(_edited(self.cells.values, _shape))
        counts = np.bincount(self.shapes.index[given.index]).tolist()
        self._rows = dict(zip(self.shapes.values, counts, strict=False))
        self._currency = next((x for x in "".join(self.shapes.values) if x in _CURRENCIES), "$")

    def rows(self, test: Callable[[str], Any]) -> int:
        """How many have a shape that passes the test."""
        return sum(count for shape, count in self._rows.items() if test(shape))

    def fits(self, shape: str) -> str:
        """The decimal marks under which it is a number."""
        return "".join(x for x in MARKS if _number(x, self._currency).fullmatch(shape))

    @cached_property
    def marks(self) -> list[str]:
        """The decimal marks of the cells that can be read in only one way, the commonest first."""
        rows = Counter[str]()
        for shape, count in self._rows.items():
            rows[self.fits(shape)] += count
        return [mark for mark, _ in rows.most_common() if mark in MARKS]

    def refuse(self, test: Callable[[str], Any], why: str) -> None:
        """Raise at the first row whose shape passes the test."""
        self._refuse(np.array([bool(test(x)) for x in self.shapes.values])[self.shapes.index], why)

    def numbers(self, mark: str) -> np.ndarray:
        """Integers if all are written so, and floats otherwise. Flags are 1 and 0."""
        words = dict.fromkeys(EMPTY_WORDS, "nan") | {k: str(v) for k, v in FLAG_WORDS.items()}
        why = f"is not a number like 1234{mark}5; for labels, give --categorical-columns"
        self.refuse(lambda shape: shape not in words and mark not in self.fits(shape), why)
        table = str.maketrans(dict.fromkeys(f".,' ){_CURRENCIES}") | {mark: ".", "(": "-"})
        texts = [words.get(x, x[-1:] + x[:-1] if x[-1:] == "-" else x) for x in self.cells.values]
        texts = _edited(texts, lambda text: text.translate(table).replace("%", "e-2"))
        with suppress(ValueError, OverflowError):
            return np.array(texts, np.int64)[self.cells.index]
        return np.array(texts, float)[self.cells.index]

    def orders(self) -> list[str]:
        """Of day and month, under which the most dates exist. Empty if the order cannot matter."""
        typed = (_DATE.fullmatch(text) for text in self.cells.values if not ISO.match(text))
        days = {match[1] for match in typed if match}
        read = {order: [_day(text, order) for text in days] for order in _ORDERS}
        least = min(found.count(None) for found in read.values())
        return [x for x in read if read[x].count(None) == least and read["dmy"] != read["mdy"]]

    def dates(self, order: str) -> np.ndarray:
        """As datetime64, in UTC."""
        dates = np.array([_microseconds(text, order) for text in self.cells.values], "M8[us]")
        wrong = np.isnat(dates) & np.array([x not in EMPTY_WORDS for x in self.cells.values], bool)
        self._refuse(wrong, "is not a date like the others; for labels, give --categorical-columns")
        return dates[self.cells.index]

    def _refuse(self, wrong: np.ndarray, why: str) -> None:
        if wrong.any():
            row = int(wrong[self.cells.index].argmax())
            cell = self._given.values[self.cells.index[row]]
            raise Flaw(f"{self._where(row)}: {cell!r:.40} {why}")


def is_date(shape: str) -> bool:
    """Whether it has the form of one."""
    return bool(ISO.match(shape) or _DATE.fullmatch(shape))


@lru_cache
def _number(mark: str, currency: str) -> re.Pattern[str]:
    """With its thousands set off, a currency or a percent sign, or an accountant's minus."""
    point, gap, sign = re.escape(mark), "[, ']" if mark == "." else "[. ']", re.escape(currency)
    whole = rf"[01]*|1{{1,3}}({gap}111)+|11?({gap}11)+{gap}111"
    digits = rf"(?={point}?[01])({whole})({point}1*)?"
    amount = rf"({sign} ?)?{digits}( ?{sign})?"
    plain = rf"{digits}(e[-+]?[01]+| ?%)|inf(inity)?"
    return re.compile(rf"[-+]?({amount}|{plain})|{sign} ?-{digits}|{amount}-|\({amount}\)")


def _shape(text: str) -> str:
    return re.sub(r"0(?<![\d.,' ]0)", "\1", text).translate(_SHAPE)


def _edited(texts: list[str], edit: Callable[[str], str]) -> list[str]:
    """Edited as one long string, which is many times faster."""
    parts = edit("\0".join(texts)).split("\0")
    return parts if len(parts) == len(texts) else [*map(edit, texts)]


def _typed(cell: Any) -> str:
    """Any Python object, as text that can be read in only one way. A duration is in days."""
    if isinstance(cell, time):
        cell = timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second)
    if isinstance(cell, timedelta):
        cell = cell.total_seconds() / 86_400
    text = spelling(cell)
    fraction = isinstance(cell, float | np.floating) or (isinstance(cell, Decimal) and "." in text)
    return f"{float(cell):.17e}" if text and fraction else text


@lru_cache(2**16)
def _day(text: str, order: str) -> date | None:
    words, starts = " ".join(re.findall(rf"\d+|{_MONTH}", text)), (_ORDERS[order], "%d %b", "%b %d")
    for form in ("%Y %m %d", *(f"{start} {year}" for start in starts for year in ("%Y", "%y"))):
        with suppress(ValueError):
            return datetime.strptime(words, form).date()
    return None


def _microseconds(text: str, order: str) -> int | None:
    """Since 1970, if it is a date."""
    try:
        moment = datetime.fromisoformat(_as_iso(text, order) or text.upper())
    except ValueError:
        return None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // timedelta.resolution


def _as_iso(text: str, order: str) -> str:
    if not (typed := _DATE.fullmatch(text)) or not (clock := _TIME.fullmatch(typed[2] or "0:00")):
        return ""
    hour, rest, half, zone = clock.groups("")
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return f"{_day(typed[1], order)}T{hours:02}{rest}{'' if zone.isalpha() else zone}"
