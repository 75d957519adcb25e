"""Refusing at once what cannot fit."""

import contextlib
import math
import os
from pathlib import Path

from jaxsurv.errors import TooLargeError

MOST_ROWS = 500_000_000
MOST_PARAMETERS = 1_000_000
MOST_BREAKS = 100_000
MOST_REPLICATES = 1_000_000_000


def memory() -> float:
    """The bytes that this process may use: the machine's, or its container's. Infinite if that is not known."""
    found = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(found)


def check_memory(what: str, size: float, remedy: str) -> None:
    """Refuse work that needs more bytes than there are."""
    if size > 2**28 and size > (available := memory()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB, but there are {available / 1e9:,.1f} GB of memory. {remedy}"
        )


def check_count(what: str, count: int, most: int, remedy: str) -> None:
    """Refuse more of something than the library supports."""
    if count > most:
        raise TooLargeError(f"{count:,} {what} are more than the limit of {most:,}. {remedy}")
