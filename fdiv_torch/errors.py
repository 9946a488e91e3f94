"""The error that the command line shows as one line."""

import traceback


class RunError(ValueError):
    """A setting, a file or an environment is at fault. The message names the cause."""


def cause(error: BaseException) -> str:
    """Its type and message. One without a message, such as a bare assert, says where it arose."""
    if str(error).strip():
        return f"{type(error).__name__}: {error}"
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {place.filename}:{place.lineno}"
