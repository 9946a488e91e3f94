"""Calls that may answer, warn or refuse, and all that they said."""

import io
import re
import warnings
from contextlib import redirect_stdout
from typing import Any, NamedTuple

from fdiv_torch.training import RunError, train


class Outcome(NamedTuple):
    result: Any
    refusal: str | None
    said: str


def attempt(call, *args, refusals=(RunError,), **kwargs):
    """What a call returned or why it refused, and all that it printed or warned of."""
    result = refusal = None
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always")
        try:
            result = call(*args, **kwargs)
        except refusals as error:
            refusal = str(error)
    lines = [printed.getvalue(), *(str(warning.message) for warning in caught), refusal or ""]
    return Outcome(result, refusal, "\n".join(lines))


def mentions(text, pattern):
    return re.search(pattern, text, re.IGNORECASE) is not None


def learn(data, out="run", **settings):
    return attempt(train, data=data, out=out, **{"updates": 5, "hidden": [8]} | settings)


def play(env, out="run", **settings):
    return attempt(train, env=env, out=out, **{"steps": 512, "hidden": [8]} | settings)


def succeeded(outcome):
    assert outcome.refusal is None, f"refused: {outcome.refusal}"
    return outcome.result
