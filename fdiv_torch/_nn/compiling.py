"""`torch.compile`, with its failures put in a user's terms."""

from collections.abc import Callable
from typing import Any

import torch

from fdiv_torch.errors import RunError

_MOST_GRAPHS = 256  # Of one function, in all the runs of a process.


def compiled(function: Callable[..., Any], wanted: bool) -> Callable[..., Any]:
    """`function` as one graph, if that is `wanted`. No module is wrapped, so no key changes."""
    return _Compiled(function) if wanted else function


class _Compiled:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._graph = torch.compile(function, fullgraph=True, dynamic=False)

    def __call__(self, *arguments: Any) -> Any:
        dynamo = torch._dynamo  # noqa: SLF001
        try:
            with dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
                return self._graph(*arguments)
        except dynamo.exc.TorchDynamoException as error:
            lines = [line.strip() for line in str(error).splitlines() if line.strip()]
            places = [line for line in lines if line.startswith('File "')]
            raise RunError(
                f"compile failed: {lines[0][:200]}{f' ({places[-1]})' if places else ''}. An "
                "encoder must not branch on values, and a CPU needs a C++ compiler; or else leave "
                "compile out"
            ) from error
