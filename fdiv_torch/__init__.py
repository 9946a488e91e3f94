"""Policy improvement under any f-divergence.

Numbers in brackets, here and in every module, are equations of Belousov and Peters,
"f-Divergence constrained policy improvement".
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fdiv_torch._api import *  # noqa: F403
else:  # They load on first use, so that `fdiv --help` does not wait for PyTorch.

    def __getattr__(name: str) -> object:
        if name != "__all__" and name not in __dir__():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("fdiv_torch._api"), name)

    def __dir__() -> list[str]:
        return import_module("fdiv_torch._api").__all__
