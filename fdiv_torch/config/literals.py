"""`env_kwargs` in files. What TOML or a checkpoint lacks is a table with one tagged key."""

import ast
import json
import re
from contextlib import suppress
from datetime import date, datetime, time
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from fdiv_torch.errors import RunError

_CONTAINERS = {"__tuple__": tuple, "__set__": set, "__frozenset__": frozenset}
_TIMES: dict[str, Any] = {"__date__": date, "__datetime__": datetime, "__time__": time}
# In any case. "none" may be a name.
_WORDS = {"true": True, "false": False, "null": None, "inf": np.inf, "-inf": -np.inf}


def pack(value: Any) -> Any:
    """`value` in plain data, from which `unpack` gives it back as it is."""
    kind = type(value)
    if value is None:
        return {"__none__": True}
    if kind in (bool, int, float, str):
        return value
    if kind is list:
        return [pack(item) for item in value]
    if kind in _CONTAINERS.values():
        items = value if kind is tuple else sorted(value, key=repr)  # Alike in every process.
        return {f"__{kind.__name__}__": [pack(item) for item in items]}
    if kind in _TIMES.values():
        return {f"__{kind.__name__}__": value.isoformat()}
    if kind is dict:
        if all(type(key) is str for key in value):
            return {key: pack(item) for key, item in value.items()}
        return {"__dict__": [[pack(key), pack(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        tag = "__array__" if isinstance(value, np.ndarray) else "__scalar__"
        return {tag: [str(value.dtype), list(value.shape), value.ravel().tolist()]}
    if isinstance(value, PurePath):
        return {"__path__": str(value)}
    raise ValueError(f"a run cannot store a {kind.__name__}: pass a factory as env instead")


def unpack(value: Any) -> Any:
    """The inverse of `pack`. Anything else comes back unchanged."""
    if type(value) is list:
        return [unpack(item) for item in value]
    if type(value) is not dict:
        return value
    match [*value.items()]:
        case [("__none__", _)]:
            return None
        case [(tag, list(items))] if tag in _CONTAINERS:
            return _CONTAINERS[tag](map(unpack, items))
        case [(tag, str(text))] if tag in _TIMES:
            return _TIMES[tag].fromisoformat(text)
        case [("__dict__", list(pairs))]:
            return {unpack(key): unpack(item) for key, item in pairs}
        case [("__array__" | "__scalar__" as tag, [dtype, shape, items])]:
            array = np.array(items, dtype).reshape(shape)
            return array if tag == "__array__" else array[()]
        case [("__path__", str(path))]:
            return Path(path)
    return {key: unpack(item) for key, item in value.items()}


def keyword_arguments(text: str) -> dict[str, Any]:
    """Read "a=1, b=[2, 3], c=false, d=8x8". A value that is no literal is a string."""
    if text.lstrip().startswith("{"):
        with suppress(ValueError):
            return json.loads(text)
    arguments = {}
    for part in filter(None, re.split(r"[,\s]+(?=\w+\s*=)", text.strip(" ,"))):
        key, equals, value = map(str.strip, part.partition("="))
        if not (equals and key.isidentifier()):
            raise RunError(f"env_kwargs = {text!r}: should be like 'g=9.8, max_episode_steps=300'")
        try:
            word = value.lower()
            arguments[key] = _WORDS[word] if word in _WORDS else ast.literal_eval(value)
        except (ValueError, SyntaxError, TypeError):
            if not re.fullmatch(r"[^][(){}'\",]+", value):
                raise RunError(f"env_kwargs: cannot read the value in {part!r}") from None
            arguments[key] = value
    return arguments
