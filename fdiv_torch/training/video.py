"""Video of an evaluation. Frames go straight to ffmpeg, so length costs no memory."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.errors import RunError
from fdiv_torch.records.files import drafted

_FORMATS: dict[str, dict[str, Any]] = {
    ".mp4": {
        "codec": "libx264",
        "output_params": ["-f", "mp4", "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2"],
    },
    ".gif": {
        "codec": "gif",
        "pix_fmt_out": "pal8",
        "output_params": [
            *("-f", "gif", "-vf"),
            "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1",
        ],
    },
}


class Film:
    """A video file, which appears only once it is whole."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in _FORMATS:
            raise RunError(f"{path}: a video must be named .mp4 or .gif")
        self._ffmpeg = extra("imageio_ffmpeg", "video", "video")
        self._path, self._stack = path, ExitStack()
        self._writer: Any = None
        if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
            os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
            os.environ.setdefault("SDL_AUDIODRIVER", "dummy")

    def __enter__(self) -> Self:
        self._draft = self._stack.enter_context(drafted(self._path))
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def shoot(self, env: gym.Env) -> None:
        """Add a frame."""
        try:
            frame = np.asarray(env.render())
        except Exception as error:
            raise RunError(
                f"video needs render_mode 'rgb_array', which failed: {error!r}"
            ) from error
        if frame.ndim == 2:
            frame = np.stack([frame] * 3, 2)
        if frame.ndim != 3 or frame.shape[2] not in (3, 4) or frame.dtype.kind not in "uif":
            raise RunError("video needs an environment that renders with render_mode 'rgb_array'")
        if self._writer is None:
            self._shape, options = frame.shape, _FORMATS[self._path.suffix.lower()]
            self._gain = 255 if frame.dtype.kind == "f" and frame.max() <= 1 else 1
            fps = env.metadata.get("render_fps") or 30
            self._writer = self._ffmpeg.write_frames(
                str(self._draft), frame.shape[1::-1], fps=fps, macro_block_size=1, **options
            )
            self._stack.callback(self._writer.close)
            self._writer.send(None)
        if frame.shape != self._shape:
            raise RunError(f"video needs frames of one size, not {self._shape} and {frame.shape}")
        self._writer.send(np.ascontiguousarray(frame[..., :3] * self._gain, np.uint8))
