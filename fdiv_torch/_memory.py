"""How much memory this process may have."""

import os
from contextlib import suppress
from pathlib import Path

_UNKNOWN = 64 * 2**30


def memory_size() -> int:
    """In bytes: the machine's, or less under a container's limit or a cap on address space."""
    size = _UNKNOWN
    with suppress(AttributeError, ValueError):
        size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):
        size = min(size, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError, OSError):
        import resource  # Windows has none.

        pages = [int(count) for count in Path("/proc/self/statm").read_text().split()]
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                size = min(size, max(cap - used * resource.getpagesize(), 0))
    return size
