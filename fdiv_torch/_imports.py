"""Finding things by name: the user's own code, and the optional extras."""

import ast
import pkgutil
import re
from importlib import import_module
from types import ModuleType
from typing import Any

from fdiv_torch.errors import RunError, cause


def imported(path: str, what: str) -> Any:
    """The callable at "module:name" or "module.name"."""
    try:
        found = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise RunError(
            f"{what} {path!r} cannot be loaded: {cause(error)}; give module:name, with the module "
            "in the current folder or on PYTHONPATH"
        ) from error
    if not callable(found):
        raise RunError(f"{what} {path!r} is not a function or a class; give module:name")
    return found


def parse_call(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """The path and the literal arguments of "module:name(1, key=2)". Nothing is run."""
    match = re.fullmatch(r"\s*([\w.]+(?::[\w.]+)?)\s*(\(.*\))?\s*", text, re.DOTALL)
    try:
        call = ast.parse(f"f{match[2] or '()'}", mode="eval").body if match else None
        if match and isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            kwargs = {str(key.arg): ast.literal_eval(key.value) for key in call.keywords}
            return match[1], [ast.literal_eval(arg) for arg in call.args], kwargs
    except (SyntaxError, ValueError):
        pass
    raise RunError(f"should be like 'module:Name(size=4)', with literal arguments: {text!r}")


def extra(module: str, name: str, purpose: str) -> ModuleType:
    """A module of an optional extra."""
    try:
        return import_module(module)
    except ImportError:
        raise RunError(f"{purpose} needs the {name} extra: pip install '.[{name}]'") from None
