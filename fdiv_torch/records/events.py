"""TensorBoard's event files. Unlike SummaryWriter this needs no thread, so a kill loses nothing."""

import os
import struct
import textwrap
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams, text

from fdiv_torch.config.settings import Config
from fdiv_torch.config.sources import to_toml

PATTERN = "events.out.tfevents.*.fdiv"


class Events:
    """A new event file, for a run that has come as far as `step`.

    Earlier files stay, as an open TensorBoard is reading them, but lose what lies past `step`.
    """

    def __init__(self, folder: Path, config: Config, step: int) -> None:
        earlier = sorted(folder.glob(PATTERN))
        for path in earlier:
            _cut(path, step)
        # Files are read in the order of their names, whatever the clocks that wrote them said.
        stamp = max([time.time(), *(_stamp(path) + 1e-3 for path in earlier)])
        self._file = (folder / PATTERN.replace("*", f"{stamp:.6f}")).open("wb", buffering=0)
        self._records, self.close = RecordWriter(self._file), self._file.close
        self._write(file_version="brain.Event:2")
        # This makes an open TensorBoard forget the steps that are about to be taken again.
        self._write(step=step + 1, session_log=SessionLog(status=SessionLog.START))
        flat = {
            k: v if isinstance(v, int | float) else ascii(v).strip("'")
            for k, v in config
            if v is not None
        }
        # Given no list of its columns, TensorBoard takes the settings and metrics of every run.
        _, session, _ = hparams(flat, {})
        # Indented, the config is a code block, and Markdown in it stays text.
        shown = text("hyperparameters", textwrap.indent(to_toml(config), "    "))
        for summary in (session, shown):
            self._write(step=step, summary=summary)

    def scalars(self, step: int, values: dict[str, float]) -> None:
        """Log a value under each tag."""
        tagged: Any = [{"tag": tag, "simple_value": value} for tag, value in values.items()]
        self._write(step=step, summary=Summary(value=tagged))

    def _write(self, **event: Any) -> None:
        self._records.write(Event(wall_time=time.time(), **event).SerializeToString())


def _stamp(path: Path) -> float:
    try:
        return float(".".join(path.name.split(".")[3:-1]))
    except ValueError:
        return 0.0


def _cut(path: Path, step: int) -> None:
    """End the file before its first summary past `step`, or before a record that is not whole."""
    data, end = path.read_bytes(), 0
    with suppress(struct.error, DecodeError):
        while True:  # A record is its length, a checksum, the event and another checksum.
            (size,) = struct.unpack_from("<Q", data, end)
            event = Event.FromString(data[end + 12 : end + 12 + size])
            if end + size + 16 > len(data) or (event.HasField("summary") and event.step > step):
                break
            end += size + 16
    if end < len(data):
        os.truncate(path, end)
