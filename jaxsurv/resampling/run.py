"""A whole run: sharing the replicates among processes, showing progress, and keeping a checkpoint."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsurv.resampling.checkpoint import PENDING, Checkpoint
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.support.arrays import pad
from jaxsurv.support.errors import ModelError
from jaxsurv.support.limits import MOST_REPLICATES, check_count, check_memory
from jaxsurv.support.runtime import Array, Floats, PyTree

# Processes exchange their results after this many chunks each.
CHUNKS_IN_A_ROUND = 64


@contextlib.contextmanager
def _progress(total: int, done: int, show: bool | None) -> Iterator[Callable[[int], Any]]:
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show or jax.process_index() > 0:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, unit=" refits", unit_scale=True, leave=False) as bar:
        yield bar.update


def _from_all(tree: PyTree) -> PyTree:
    """Each process's arrays, along a new first axis."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree)


def _agree(source: Replicates, count: int) -> None:
    fit = source.fit
    first = source.data(0)
    whole_numbers = np.array([count, source.seed, len(fit.data), len(fit.coef)], np.uint64)
    # Machines may round these differently. The last tells schemes that weight the same rows in other ways.
    weighted_times = first.case_weights @ (first.time * np.cos(np.arange(len(first))))
    figures = np.array([fit.loglik, fit.coef.sum(), first.time.sum(), weighted_times])
    whole_numbers, figures = _from_all((whole_numbers, figures))
    if (whole_numbers != whole_numbers[0]).any() or not np.allclose(figures, figures[0], rtol=1e-8):
        raise ModelError(
            "The processes called bootstrap with different fits, seeds or schemes. They share one run, so make "
            "the same call in each; or pass distributed=False to give each its own."
        )


def _merge(x: Floats, status: Array, indices: Array | slice) -> None:
    """Fill in these replicates from whichever process has done them."""
    xs, statuses = _from_all((x[indices], status[indices]))
    source, each = statuses.argmax(axis=0), np.arange(statuses.shape[1])
    x[indices], status[indices] = xs[source, each], statuses[source, each]


def run(
    source: Replicates, count: int, checkpoint: Checkpoint | None, progress: bool | None, distributed: bool
) -> tuple[Floats, Array]:
    """The free coordinates and the status of each replicate."""
    p, shape = len(source.fit.names), source.shape()
    check_memory(f"Keeping {count:,} replicates of {p:,} parameters", count * (32 * p + 18), "Ask for fewer.")
    check_count("replicates", count, MOST_REPLICATES, "Run several bootstraps with different seeds.")
    check_memory(f"A batch of {shape.batch:,} replicates", 16 * shape.batch * source.width, "Pass a smaller batch.")
    processes = jax.process_count() if distributed else 1
    if processes > 1:
        _agree(source, count)
    x, status = (checkpoint and checkpoint.read()) or (np.zeros((0, p)), np.zeros(0, np.int8))
    x, status = pad(x, max(count, len(x)), np.nan), pad(status, max(count, len(x)), PENDING)
    if processes > 1 and checkpoint is not None:
        _merge(x, status, slice(count))
    pending, rank = np.flatnonzero(status[:count] == PENDING), jax.process_index() % processes
    keeper = checkpoint if rank == 0 and len(pending) else None
    size = (
        len(pending)
        if processes == 1
        else int(_from_all(np.int64(shape.batch * shape.batches)).sum()) * CHUNKS_IN_A_ROUND
    )
    try:
        if keeper:
            # A path that cannot be written is found before the work, not after.
            keeper.write(x, status)
        with _progress(count, count - len(pending), progress) as advance:
            for start in range(0, len(pending), max(size, 1)):
                indices = pending[start : start + size]
                for done, estimates, statuses in source.refit(indices[rank::processes]):
                    x[done] = estimates
                    status[done] = statuses
                    advance(len(done) * processes)
                    if keeper:
                        keeper.write(x, status)
                if processes > 1:
                    _merge(x, status, indices)
    finally:
        if keeper and keeper.due:
            keeper.write(x, status, now=True)
    return x[:count], status[:count]
