"""Video of an evaluation. Frames go straight to ffmpeg, so length costs no memory."""

import os
import sys
from contextlib import ExitStack
from ctypes.util import find_library
from pathlib import Path
from typing import Any, Self

import gymnasium as gym
import numpy as np

from fdiv_torch._imports import extra
from fdiv_torch.errors import RunError
from fdiv_torch.records.files import drafted

# For each format: its codec, its pixel format, and ffmpeg's options.
_FORMATS = {
    "mp4": ("libx264", "yuv420p", "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2"),
    # Players slow a GIF of over 50 frames a second down. Each frame has a palette of its own, and
    # is stored whole, since ffmpeg would find what has changed by index rather than by colour.
    "gif": (
        "gif",
        "pal8",
        "-gifflags 0 -vf fps={at_most_50},split[a][b];"
        "[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1",
    ),
}


class Film:
    """A video file, which appears only once it is whole."""

    def __init__(self, path: Path) -> None:
        self._format = path.suffix.lower()[1:]
        if self._format not in _FORMATS:
            raise RunError(f"{path}: a video must be named .mp4 or .gif")
        self._ffmpeg = extra("imageio_ffmpeg", "video", "video")
        self._path, self._stack = path.absolute(), ExitStack()
        self._writer: Any = None
        if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
            os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
            os.environ.setdefault("SDL_AUDIODRIVER", "dummy")
            if backend := next(filter(find_library, ("EGL", "OSMesa")), None):
                os.environ.setdefault("MUJOCO_GL", backend.lower())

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
            opengl = type(error).__module__.startswith("mujoco")
            remedy = "; with no display, MuJoCo needs EGL or OSMesa" if opengl else ""
            raise RunError(
                f"video needs render_mode 'rgb_array', which failed: {error!r}{remedy}"
            ) from error
        if frame.ndim == 2:
            frame = np.stack([frame] * 3, 2)
        if frame.ndim != 3 or frame.shape[2] not in (3, 4) or frame.dtype.kind not in "uif":
            raise RunError("video needs an environment that renders with render_mode 'rgb_array'")
        if self._writer is None:
            self._begin(frame, env.metadata.get("render_fps") or 30)
        if frame.shape != self._shape:
            raise RunError(f"video needs frames of one size, not {self._shape} and {frame.shape}")
        colours = frame[..., :3] * self._gain
        self._writer.send(np.ascontiguousarray(colours.clip(0, 255), np.uint8))

    def _begin(self, frame: np.ndarray, fps: float) -> None:
        codec, pixels, options = _FORMATS[self._format]
        self._shape = frame.shape
        self._gain = 255 if frame.dtype.kind == "f" and frame.max() <= 1 else 1
        self._writer = self._ffmpeg.write_frames(
            str(self._draft),
            frame.shape[1::-1],
            fps=fps,
            codec=codec,
            pix_fmt_out=pixels,
            macro_block_size=1,
            ffmpeg_log_level="error",
            output_params=["-f", self._format, *options.format(at_most_50=min(fps, 50)).split()],
        )
        self._stack.push(self._finish)
        self._writer.send(None)

    def _finish(self, error: object, *details: object) -> None:
        self._writer.close()  # This says nothing if ffmpeg has failed.
        if error is None and not self._draft.stat().st_size:
            raise RunError(f"{self._path}: ffmpeg could not encode frames of shape {self._shape}")
