"""How a CSV file is written, from its first lines."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import islice, product, tee
from pathlib import Path
from typing import BinaryIO

from fdiv_torch.data.raw import Flaw

_SAMPLE = 2**18
_TITLES = 50  # Lines that may stand above the header.
_ROW_LIKE = 5  # Delimiters in the lines of a record. An address may have fewer.
_NAME_LINES = 20  # Lines that the header may span, as a name may wrap.


class Dialect:
    """It looks for the line that `is_header` knows, or else takes the one with the most cells.

    Attributes:
        names, lines: the header's cells, and the line that it ends in.
        sample: the cells of the first rows.
    """

    def __init__(self, path: Path, is_header: Callable[[list[str]], bool]) -> None:
        with path.open("rb") as file:
            self.path, self.encoding = path, _encoding(sample := file.read(_SAMPLE), file)
        text = sample.decode(self.encoding, "replace").removeprefix("\ufeff")
        lines = [line[: csv.field_size_limit() - 1] for line in io.StringIO(text, newline=None)]
        splits = []
        for start, delimiter in product(range(min(len(lines), _TITLES)), ",;\t|"):
            reader = csv.reader(lines[start : start + _NAME_LINES], delimiter=delimiter)
            with suppress(csv.Error):
                splits.append((next(reader), delimiter, start + 1, start + reader.line_num))
        if not text.strip() or not splits:
            raise Flaw("it is empty")
        headers = [split for split in splits if is_header(split[0])]
        widest = max(headers or splits, key=lambda split: len(split[0]))
        names, self.delimiter, self._row, self.lines = widest
        numbers = sum(bool(re.fullmatch(r"[-+\d.,e ]+", name)) for name in names)
        if not headers and 2 * numbers > len(names):
            raise Flaw("it has no header: put the column names in its first line")
        self.names, self.sample = [name.strip() for name in names], set[str]()
        below = lines[self.lines : -1 if len(sample) == _SAMPLE else None]
        with suppress(csv.Error):
            self.sample.update(*csv.reader(below, delimiter=self.delimiter))

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Slowly, the number and the cells of each row. One that is broken is refused."""
        gaps, limit = len(self.names) - 1, csv.field_size_limit(2**31 - 1)
        with ExitStack() as stack:
            stack.callback(csv.field_size_limit, limit)
            file = stack.enter_context(self.path.open(encoding=self.encoding, errors="replace"))
            ahead, behind = tee(islice(file, self.lines, None))
            reader, start = csv.reader(ahead, delimiter=self.delimiter), 0
            for number, cells in enumerate(reader, self._row + 1):
                lines, start = [*islice(behind, reader.line_num - start)], reader.line_num
                if len(lines) > 1 and self._swallows(lines):
                    raise Flaw(f"row {number}: a quote is not closed: {lines[0].strip()!r:.60}")
                if any(cells := [cell.strip() for cell in cells]) and len(cells) != gaps + 1:
                    found = f"{len(cells)} cells, but the header has {gaps + 1}"
                    raise Flaw(f"row {number} has {found}: {lines[0].strip()!r:.60}")
                yield number, cells

    def _swallows(self, lines: list[str]) -> bool:
        """Whether a row of these lines breaks the rules of quoting, or each looks like a row."""
        try:
            next(csv.reader(lines, delimiter=self.delimiter, strict=True))
        except csv.Error:
            return True
        gaps = [line.count(self.delimiter) for line in lines]
        return min(gaps) >= len(self.names) - 1 >= _ROW_LIKE / len(lines)


def _encoding(sample: bytes, rest: BinaryIO) -> str:
    """By the first part of the file that is not plain ASCII."""
    if not (encoding := json.detect_encoding(sample)).startswith("utf-8"):
        return encoding
    while sample and sample.isascii():
        sample = rest.read(_SAMPLE)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample + rest.read(3))
    except UnicodeDecodeError:
        # Windows leaves five bytes unused, which other code pages have.
        return "latin-1" if re.search(b"[\x81\x8d\x8f\x90\x9d]", sample) else "cp1252"
    return "utf-8"
