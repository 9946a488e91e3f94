"""The checkpoint file: tensors and plain data, with a format version."""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from fdiv_torch.config.sources import from_version_2
from fdiv_torch.errors import RunError
from fdiv_torch.records.files import replace_file

NAME, BEST = "checkpoint.pt", "best.pt"
FORMAT = "fdiv_torch.checkpoint"
VERSION = 4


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
    if (version := state.get("format_version")) == 1:
        with unpacking(path):
            return _from_version_1(state)
    if version not in (2, 3, VERSION):  # A learner renames older keys as it loads them.
        raise RunError(
            f"{path}: format version {version} is newer than the {VERSION} that this release "
            "reads; upgrade fdiv-torch"
        )
    if version != 2:
        return state
    with unpacking(path):
        return state | {"config": from_version_2(state["config"])}


def locate(folder: str | os.PathLike[str], best: bool = False) -> Path:
    """The checkpoint that a user means by a run's folder, or by the file itself."""
    path = Path(folder).expanduser()
    if not best:
        return path if path.is_file() else path / NAME
    run = path.parent if path.is_file() else path
    if (run / NAME).is_file() and not (run / BEST).is_file():
        raise RunError(f"{run} has no best policy: train with eval_every to keep one")
    return run / BEST


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    """Blame the file for a part that is missing or does not fit."""
    try:
        yield
    except RunError as error:
        raise RunError(f"{path}: {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise RunError(f"{path}: incomplete or inconsistent checkpoint: {error!r:.200}") from error


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Its networks had SiLU and no encoder, its batches one size, and its tables no counts."""
    config, counts, critic = state["config"], state["counts"], state["critic"]
    method = "paper" if config["model"] == "table" else "default"
    config = config | {"activation": "silu", "encoder": "flat", "growth": 1, "method": method}
    kept = ("dual.", "optimizer.")
    learner = {f"critic.{key}": value for key, value in critic.items() if key.startswith(kept)}
    learner |= {f"actor.optimizer.{key}": value for key, value in state["policy_optimizer"].items()}
    learner |= {
        "seen": torch.tensor(counts["env_steps"]),
        "temperature.updates": torch.tensor(counts["iteration"]),
        "temperature.peak": critic["peak_eta"],
        "first_value": torch.tensor(0.0),
    }
    return state | {"config": config, "learner": learner, "masked": False, "statistics": []}
