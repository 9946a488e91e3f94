"""How a CSV file is written, from its first lines."""

import codecs
import csv
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path

from fdiv_torch.data.log import Hints
from fdiv_torch.data.names import is_header
from fdiv_torch.data.raw import Flaw

_SAMPLE = 2**18
_TITLES = 50  # Lines that may stand above the header.
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Dialect:
    """`header` counts the lines down to that of the `names`, and `rows` are the first below it."""

    encoding: str
    delimiter: str
    header: int
    names: list[str]
    rows: list[list[str]]

    def has_decimal_comma(self, names: list[str]) -> bool:
        """Whether a cell of these columns can be read in no other way."""
        places = [self.names.index(name) for name in names]
        cells = (row[place].strip() for row in self.rows for place in places if place < len(row))
        return any(_DECIMAL_COMMA.fullmatch(c) and not _THOUSANDS.fullmatch(c) for c in cells)


def sniff(path: Path, hints: Hints) -> Dialect:
    with path.open("rb") as file:
        sample = file.read(_SAMPLE)
    encoding = _encoding(sample)
    text = sample.decode(encoding, "replace").removeprefix("\ufeff")
    lines = io.StringIO(text, newline=None).readlines()
    splits = [
        (number, delimiter, next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter)))
        for number, line in enumerate(lines[:_TITLES], 1)
        for delimiter in ",;\t|"
    ]
    if not text.strip() or not splits:
        raise Flaw("it is empty")
    headers = [split for split in splits if is_header(split[2], hints)]
    header, delimiter, names = max(headers or splits, key=lambda split: len(split[2]))
    whole = lines[header : -1 if len(sample) == _SAMPLE else None]
    rows = list(csv.reader(whole, delimiter=delimiter))
    return Dialect(encoding, delimiter, header, [name.strip() for name in names], rows)


def _encoding(sample: bytes) -> str:
    if not (encoding := json.detect_encoding(sample)).startswith("utf-8"):
        return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return "latin-1"  # Numbers are the same in every code page.
    return "utf-8"
