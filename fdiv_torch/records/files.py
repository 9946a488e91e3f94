"""Writing files that a crash cannot leave half done."""

import csv
import io
import os
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fdiv_torch.errors import RunError

_FORMULA, _NUMBER = re.compile(r"\s*[-=+@]"), re.compile(r"\s*[-+][\d.,]+([eE][-+]?\d+)?\s*")
_PAUSES = 0.05, 0.1, 0.2, 0.4, 0.8, 1.6  # Seconds.


@contextmanager
def drafted(path: Path) -> Iterator[Path]:
    """Yield a file to write. After a kill or an error, `path` is as it was; else it is this one."""
    draft = draft_of(path)
    try:
        draft.write_bytes(b"")
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(draft, path)
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def draft_of(path: Path) -> Path:
    """Where `drafted` writes at first, and so what a kill may leave behind."""
    return path.with_name(f".{path.name}.draft")


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses for as long as another program, such as a virus scanner, has either open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, path)
        time.sleep(pause)
    os.replace(draft, path)


def replace_file(path: Path, data: bytes) -> None:
    """After a kill or a full disk, `path` holds either its old contents or `data`."""
    with drafted(path) as draft:
        draft.write_bytes(data)


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], columns: Iterable[str]) -> None:
    """Its text is `inert`."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), extrasaction="ignore")
    writer.writerow({name: inert(name) for name in writer.fieldnames})
    writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
    replace_file(path, text.getvalue().encode(errors="replace"))


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a quote in front. A number does not."""
    formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if formula else cell


def read_csv(path: Path) -> list[dict[str, float]]:
    """The rows of a CSV file of numbers, without blank cells or a last line that was cut off."""
    text = path.read_bytes().decode("utf-8-sig", "replace")
    rows = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1], newline=""))
    try:
        rows.fieldnames = [n[1:] if inert(n[1:]) == n else n for n in rows.fieldnames or []]
        return [{name: float(cell) for name, cell in row.items() if cell} for row in rows]
    except (ValueError, TypeError, csv.Error) as error:
        raise RunError(f"{path}: holds something other than numbers: {error}") from None


def safe_name(label: str) -> str:
    """The start of a file name, in characters that Windows accepts too."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", label)[-60:] or "run"


def new_folder(parent: Path, label: str) -> Path:
    """Make a folder that no other run has."""
    name = safe_name(label) + time.strftime("_%Y%m%d-%H%M%S")
    folder, number = parent / name, 1
    parent.mkdir(parents=True, exist_ok=True)
    while True:
        with suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1
        folder = parent / f"{name}_{number}"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other processes out. A kill releases it."""
    lock = FileLock(folder / ".fdiv.lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise RunError(f"{folder}: another process is writing to this folder") from None
    except OSError as error:
        raise RunError(f"{folder}: cannot be used as a folder: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()
