"""The checkpoint file: tensors and plain data, with a format version."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from fdiv_torch.errors import RunError
from fdiv_torch.records.files import replace_file

NAME = "checkpoint.pt"
FORMAT = "fdiv_torch.checkpoint"
VERSION = 1


def save(path: Path, state: dict[str, Any]) -> None:
    """Replace the file whole, or not at all."""
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "format_version": VERSION, **state}, buffer)
    replace_file(path, buffer.getvalue())


def load(path: Path) -> dict[str, Any]:
    """Read a checkpoint without running any code from it."""
    if not path.is_file():
        raise RunError(f"{path}: no such file; give the folder of a run")
    try:
        with path.open("rb") as file:  # One handle, as a running job may replace the file.
            # torch.load skips the checksums, and would take a damaged weight as it stands.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            state = torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise RunError(f"{path}: {error.strerror}") from None
    except Exception as error:
        raise RunError(f"{path}: cut off, damaged or not an fdiv_torch checkpoint") from error
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise RunError(f"{path}: not an fdiv_torch checkpoint")
    if (version := state.get("format_version")) != VERSION:
        raise RunError(
            f"{path}: format version {version} is newer than the {VERSION} that this release "
            "reads; upgrade fdiv-torch"
        )
    return state


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    """Blame the file for a part that is missing or does not fit."""
    try:
        yield
    except RunError as error:
        raise RunError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise RunError(f"{path}: incomplete or inconsistent checkpoint: {error!r:.200}") from error
