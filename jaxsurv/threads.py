"""Keeping NumPy's own threads out of the way."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

# NumPy starts no threads for fewer rows than this, and they pay for more parameters than this.
FEWEST_ROWS, MOST_PARAMETERS = 2000, 100

_lock = threading.Lock()
_limiters: list[Any] = []


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread(rows: int, parameters: int) -> Iterator[None]:
    """For work on long, narrow matrices. Threads gain nothing there, and then spin on the cores that XLA needs."""
    if rows < FEWEST_ROWS or parameters > MOST_PARAMETERS:
        yield
        return
    # The setting is global, so the first caller in makes it and the last one out restores it.
    with _lock:
        _limiters.append(_limiters[0] if _limiters else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()
