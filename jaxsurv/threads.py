"""Keeping NumPy's own threads out of the way."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

# NumPy starts no threads for fewer rows than this, and they pay for more parameters than this.
FEWEST_ROWS, MOST_PARAMETERS = 2000, 100

_limiting = threading.Lock()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread(rows: int, parameters: int) -> Iterator[None]:
    """For work on long, narrow matrices. Threads gain nothing there, and then spin on the cores that XLA needs."""
    # The setting is global, and only the thread that made it can undo it. So a second caller leaves it alone.
    if rows < FEWEST_ROWS or parameters > MOST_PARAMETERS or not _limiting.acquire(blocking=False):
        yield
        return
    try:
        with _controller().limit(limits=1, user_api="blas"):
            yield
    finally:
        _limiting.release()
