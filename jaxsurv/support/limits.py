"""Refusing at once what cannot fit."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from jaxsurv.support.errors import TooLargeError

MOST_ROWS = 500_000_000
MOST_PARAMETERS = 1_000_000
MOST_BREAKS = 100_000
MOST_REPLICATES = 1_000_000_000


FEWER_ROWS = "Merge equal rows with counts=, or fit to a sample with weights=."


def _containers() -> Iterator[float]:
    """The limits of this process's control group, and of those that it lies in."""
    groups = [""]
    with contextlib.suppress(OSError):
        groups += [line.split(":", 2)[-1].strip("/") for line in Path("/proc/self/cgroup").read_text().splitlines()]
    for folder in {parent for group in groups for parent in (Path(group), *Path(group).parents)}:
        for name in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
            with contextlib.suppress(ValueError, OSError):
                yield int(Path("/sys/fs/cgroup", name).read_text())


def _ulimits() -> Iterator[float]:
    """What `ulimit -v` and `ulimit -d` leave of their room. Libraries alone take much of it."""
    with contextlib.suppress(ImportError):
        import resource

        pages = [0] * 6
        with contextlib.suppress(ValueError, OSError):
            pages = [*map(int, Path("/proc/self/statm").read_text().split())]
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - used * resource.getpagesize(), 0)


def memory() -> float:
    """The bytes that this process may use, by its machine, container and `ulimit`. Infinite if that is not known."""
    found = [math.inf, *_containers(), *_ulimits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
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


def check_rows(values: object, columns: int = 1) -> None:
    """Refuse a column or a matrix that is too large to copy, or so many columns of its length, before any is."""
    shape = getattr(values, "shape", (len(values),) if isinstance(values, list | tuple | range) else ())
    if shape:
        check_count("rows", shape[0], MOST_ROWS, FEWER_ROWS)
        width = columns * math.prod(shape[1:])
        what = f"Holding {shape[0]:,} rows" + f" of {width:,} columns" * (width > 1)
        check_memory(what, shape[0] * (24 + 24 * width), FEWER_ROWS)
