"""The folder of a run: finding it, holding it, and the files that say what it is."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fdiv_torch.config.settings import Config
from fdiv_torch.config.sources import to_toml
from fdiv_torch.errors import RunError
from fdiv_torch.records import checkpoint, monitoring
from fdiv_torch.records.files import claimed, draft_of, new_folder, replace_file

CONFIG, SUMMARY = "config.toml", "summary.json"
REPLAY = "replay"  # A folder, which the user's files may share.
_FILES = checkpoint.NAME, monitoring.NAME, CONFIG, SUMMARY, checkpoint.BEST
_REPORTS = "report.md", "report.png"  # Only a run on a log writes these.


class RunFolder:
    """Held until `stack` closes. Nothing is made before `begin`, so a refusal leaves no litter.

    Attributes:
        stored: the checkpoint to go on from, or None for a new run.
    """

    path: Path

    def __init__(self, out: str | os.PathLike[str] | None, resume: bool, stack: ExitStack) -> None:
        if resume and out is None:
            raise RunError("resume needs out, the folder of the run")
        self._named, self._stack, self._held = out is not None, stack, False
        self.stored: dict[str, Any] | None = None
        if out is not None:
            self.path = Path(out).expanduser()
            if self.path.exists():
                self._hold(resume)

    def begin(self, config: Config, save: Callable[[Path], None]) -> None:
        """Make the folder if need be, and have `save` store how the run stands."""
        if not self._named:
            self.path = new_folder(Path("runs"), config.env or Path(config.data).stem)
        if not self._held:
            self._hold(resume=False)
        self._make_room(config)
        self.shown, self.path = self.path, self.path.absolute()  # An environment may change folder.
        (self.path / SUMMARY).unlink(missing_ok=True)
        save(self.path)
        replace_file(self.path / CONFIG, to_toml(config).encode())

    def finish(self, summary: dict[str, Any]) -> None:
        """Mark the run as done."""
        replace_file(self.path / SUMMARY, json.dumps(summary, indent=2).encode())

    def _make_room(self, config: Config) -> None:
        """Refuse to write over a file that is not this run's, and clear the drafts of a kill."""
        reports = _REPORTS if config.offline else ()
        taken = [] if self.stored else [*reports]
        if config.method == "replay" and not (self.path / REPLAY).is_dir():
            taken.append(REPLAY)
        for name in taken:
            if os.path.lexists(self.path / name):
                raise RunError(
                    f"{self.path} already holds {name}: move it, or choose another --out"
                )
        for name in (*_FILES, *reports):
            draft_of(self.path / name).unlink(missing_ok=True)

    def _hold(self, resume: bool) -> None:
        self._stack.enter_context(claimed(self.path))
        self._held = True
        found = [name for name in _FILES if os.path.lexists(self.path / name)]
        if found and not resume:
            raise RunError(
                f"{self.path} already holds {found[0]}: add --resume, or choose another --out"
            )
        if found:
            self.stored = checkpoint.load(self.path / checkpoint.NAME)
