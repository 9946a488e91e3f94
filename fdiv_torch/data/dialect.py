"""How a CSV file is written, from its first lines."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Literal

from fdiv_torch.data.raw import Flaw

_SAMPLE = 2**18
_TITLES = 50  # Lines that may stand above the header.
_FRACTION = re.compile(r"[-+\u2212]?\d*([.,])\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_BOTH = re.compile(r"[-+\u2212]?[1-9]\d{0,2}(\.\d{3})+(,)\d+")
_NAME_LINES = 20  # Lines that the header may span, as a name may wrap.

Decimal = Literal[".", ",", ""]  # The mark in a file's numbers. "" is either, where that is plain.


@dataclass(frozen=True)
class Dialect:
    """The `names` are in row `header` and end with line `lines`. `rows` are the first below."""

    encoding: str
    delimiter: str
    header: int
    lines: int
    names: list[str]
    rows: list[list[str]]

    def decimal(self, names: list[str]) -> Decimal:
        """By the cells that can be read in only one way: of these columns, or else of any."""
        for places in ([self.names.index(name) for name in names], range(len(self.names))):
            cells = {row[at].strip() for row in self.rows for at in places if at < len(row)}
            found = (_FRACTION.fullmatch(c) for c in cells if not _THOUSANDS.fullmatch(c))
            marks = {match[1] for match in found if match}
            if "," in marks or any(map(_BOTH.fullmatch, cells)):
                return ","
            if marks or self.delimiter != ";":
                return "."
        return ""


def sniff(path: Path, is_header: Callable[[list[str]], bool]) -> Dialect:
    with path.open("rb") as file:
        sample = file.read(_SAMPLE)
    encoding = _encoding(sample)
    text = sample.decode(encoding, "replace").removeprefix("\ufeff")
    lines = [line[: csv.field_size_limit() - 1] for line in io.StringIO(text, newline=None)]
    splits = []
    for start, delimiter in product(range(min(len(lines), _TITLES)), ",;\t|"):
        reader = csv.reader(lines[start : start + _NAME_LINES], delimiter=delimiter)
        with suppress(csv.Error):
            splits.append((next(reader), delimiter, start + 1, start + reader.line_num))
    if not text.strip() or not splits:
        raise Flaw("it is empty")
    headers = [split for split in splits if is_header(split[0])]
    names, delimiter, header, end = max(headers or splits, key=lambda split: len(split[0]))
    if not headers and 2 * sum(bool(re.fullmatch(r"[-+\d.,e ]+", n)) for n in names) > len(names):
        raise Flaw("it has no header: put the column names in its first line")
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows += csv.reader(lines[end : -1 if len(sample) == _SAMPLE else None], delimiter=delimiter)
    return Dialect(encoding, delimiter, header, end, [name.strip() for name in names], rows)


def _encoding(sample: bytes) -> str:
    if not (encoding := json.detect_encoding(sample)).startswith("utf-8"):
        return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return "latin-1"  # Numbers are the same in every code page.
    return "utf-8"
