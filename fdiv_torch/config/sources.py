"""Configs as text: TOML files and command-line flags."""

import difflib
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from fdiv_torch.config.literals import keyword_arguments
from fdiv_torch.config.settings import KEYS, Config, checked, overlay
from fdiv_torch.errors import RunError

MAX_BYTES = 1_000_000
Source = str | os.PathLike[str] | Mapping[str, Any] | None

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
_SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped() -> list[str]:
    """The names of the configs that come with the package."""
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def gather(source: Source, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that the user gave: a file, a shipped name or a mapping, then `overrides`."""
    if source is None or isinstance(source, Mapping):
        return overlay(checked(source or {}), checked(overrides))
    path = _find(Path(source))
    return overlay(checked(from_version_2(_parse(path)), f"{path}: "), checked(overrides))


def from_version_2(settings: dict[str, Any]) -> dict[str, Any]:
    """Without the default bound that version 2 stored for a log, which was no limit then."""
    stored = {"checkpoint_seconds", "action_kind", "bandwidth"} <= settings.keys()
    if (
        stored
        and "one_step" not in settings
        and settings.get("data")
        and settings.get("bound") == 0.5
    ):
        return settings | {"bound": None}
    return settings


def from_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Settings from the command line. The config's own types read the numbers."""
    settings: dict[str, Any] = {key: text for key, text in flags.items() if text is not None}
    if "hidden" in settings:
        settings["hidden"] = settings["hidden"].strip("[]()").replace(",", " ").split()
    for key in settings.keys() & {"env_kwargs", "eval_env_kwargs"}:
        settings[key] = keyword_arguments(settings[key])
    if settings.get("td_lambda", "").lower() in ("none", "off"):  # `DualLoss` calls it None.
        settings["td_lambda"] = "off"
    return {key: value for key, value in settings.items() if value != "None"}


def to_toml(config: Config) -> str:
    """A file that reruns the run."""
    values = {key: getattr(config, key) for key in KEYS}
    text = tomli_w.dumps({key: value for key, value in values.items() if value is not None})
    return text.encode(errors="replace").decode()  # A file's name may be any bytes.


def _find(path: Path) -> Path:
    if path.exists() and not path.is_dir():
        return path
    if str(path) in shipped():
        return _SHIPPED / f"{path}.toml"
    near = difflib.get_close_matches(path.stem, shipped(), 1)
    hint = f"did you mean {near[0]}?" if near else f"the shipped ones are {', '.join(shipped())}"
    raise RunError(f"{path}: no such config file; {hint}")


def _parse(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".yaml", ".yml", ".json"):
        kind = "JSON" if path.suffix.lower() == ".json" else "YAML"
        raise RunError(f"{path}: configs are TOML (key = value), not {kind}")
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise RunError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise RunError(f"{path}: a config is at most {MAX_BYTES:,} bytes; load data in the env")
    encoding = json.detect_encoding(data)  # By a byte-order mark, or by where the zeros are.
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise RunError(f"{path}: line {line} is not UTF-8 or UTF-16; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise RunError(f"{path}: not valid TOML (key = value; YAML is not read): {error}") from None
