"""How much memory this process may have."""

import os
from contextlib import suppress
from pathlib import Path

_UNKNOWN = 64 * 2**30


def memory_size() -> int:
    """In bytes: the machine's, or its container's limit if that is less."""
    size = _UNKNOWN
    with suppress(AttributeError, ValueError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return size
