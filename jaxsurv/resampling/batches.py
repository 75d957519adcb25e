"""Running replicates in vmapped batches, on every device of every process."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsurv.resampling.plan import Plan
from jaxsurv.support.arrays import power_below
from jaxsurv.support.errors import whole_number
from jaxsurv.support.programs import Tuning, compiled, cores
from jaxsurv.support.runtime import Array, PyTree, in_float64, zeros_unless

# What a batch may hold, in numbers: a CPU works best within its cache, and an accelerator when it is full.
CPU_BATCH = 2**17
# Each number of a replicate's width takes a few temporaries, and two chunks are under way on an accelerator.
BYTES_FOR_A_NUMBER, ASSUMED_MEMORY = 128, 2**33
# A chunk is one call of the compiled program. It holds this many numbers for each that a batch may hold.
CHUNK = 16


class Hardware(NamedTuple):
    """The devices that a run may use, and the most threads that may feed them. By default all there are."""

    devices: tuple[Any, ...] | None = None
    threads: int | None = None

    @classmethod
    def of(cls, devices: Any, threads: int | None) -> "Hardware":
        """From the arguments of `bootstrap`."""
        if devices is not None:
            devices = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
            if not devices or not all(
                isinstance(d, jax.Device) and d.process_index == jax.process_index() for d in devices
            ):
                raise ValueError(f"devices must be some of jax.local_devices(), not {devices!r}.")
        return cls(devices, None if threads is None else whole_number("threads", threads, 1))

    @property
    def chosen(self) -> list[Any]:
        """The devices."""
        return list(dict.fromkeys(self.devices or jax.local_devices()))

    @property
    def on_cpu(self) -> bool:
        """Whether they are processors."""
        return self.chosen[0].platform == "cpu"

    @property
    def workers(self) -> list[Any]:
        """A device for each thread. XLA runs a small batch on one core, so CPU devices get a thread a core."""
        return (self.chosen * (max(cores() // len(self.chosen), 1) if self.on_cpu else 2))[: self.threads]

    @property
    def room(self) -> int:
        """How many numbers a batch may hold."""
        if self.on_cpu:
            return CPU_BATCH
        stats = [device.memory_stats() or {} for device in self.chosen]
        free = min(own.get("bytes_limit", ASSUMED_MEMORY) - own.get("bytes_in_use", 0) for own in stats)
        return max(free // BYTES_FOR_A_NUMBER, 1)


class Shape(NamedTuple):
    """How replicates are grouped: `batch` at a time under `vmap`, and `batches` of those to a call."""

    batch: int
    batches: int
    on_cpu: bool

    @classmethod
    def of(cls, width: int, batch: int | None, hardware: Hardware) -> "Shape":
        """For replicates that each need about `width` numbers."""
        on_cpu, room = hardware.on_cpu, hardware.room
        if batch is None:
            # A wide CPU batch leaves the cache anyway, and then gains by sharing each pass over the data.
            fitting = max(room // width, min(16, 64 * room // width) * on_cpu, 1)
            batch = min(power_below(fitting), 32 if on_cpu else 8192)
        return cls(batch, int(np.clip(CHUNK * room // (batch * width), 1, 16 if on_cpu else 1)), on_cpu)


def chunk_program(
    plan: Plan, extra: PyTree, indices: Array, inputs: PyTree, used: Array, *, task: Any, on_cpu: bool
) -> PyTree:
    """`task(plan, extra, draw, input)` for the first `used` batches of `indices`, which is (batches, batch)."""

    def batch(k: Array) -> PyTree:
        own = jax.tree.map(lambda column: column[k], inputs)
        return jax.vmap(task, (None, None, 0, 0))(plan, extra, plan.draws(indices[k], in_turn=on_cpu), own)

    return jax.lax.map(lambda k: zeros_unless(k < used, batch, k), np.arange(len(indices), dtype=np.int32))


_chunk = compiled(chunk_program, lambda *arguments: Tuning.ONE_CORE)


def run_chunks(
    task: Callable[..., PyTree],
    plan: Plan,
    extra: PyTree,
    indices: Array,
    inputs: PyTree,
    shape: Shape,
    workers: list[Any],
) -> Iterator[tuple[slice, PyTree]]:
    """Run a task on some of this process's devices, with one transfer each way for a chunk.

    Yields positions in `indices` with their results, in any order.
    """
    size, devices = shape.batch * shape.batches, set(workers)
    # Few replicates are still shared out evenly.
    step = min(size, shape.batch * -(-len(indices) // (shape.batch * len(workers)))) or 1
    parts = iter([slice(start, min(start + step, len(indices))) for start in range(0, len(indices), step)])
    placed = {device: jax.device_put((plan, extra), device) for device in devices}
    compiling = {device: threading.Lock() for device in devices}
    ready: set[Any] = set()

    def call(device: Any, part: slice, used: int) -> PyTree:
        rows = np.minimum(part.start + np.arange(size), part.stop - 1).reshape(shape.batches, shape.batch)
        own = jax.device_put((indices[rows], jax.tree.map(lambda column: column[rows], inputs), np.int32(used)), device)
        return _chunk(*placed[device], *own, task=task, on_cpu=shape.on_cpu)

    @in_float64
    def work(device: Any, part: slice) -> tuple[Any, slice, PyTree]:
        count = part.stop - part.start
        with compiling[device]:
            if device not in ready:
                call(device, part, 0)
                ready.add(device)
        result = jax.device_get(call(device, part, -(-count // shape.batch)))
        return device, part, jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:])[:count], result)

    with ThreadPoolExecutor(len(workers)) as pool:
        # One chunk waits behind each that runs, so no thread is idle and an interrupt is prompt.
        running: set[Future[Any]] = {
            pool.submit(work, device, part) for device, part in zip(workers * 2, parts, strict=False)
        }
        try:
            while running:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for future in finished:
                    device, part, result = future.result()
                    if (following := next(parts, None)) is not None:
                        running.add(pool.submit(work, device, following))
                    yield part, result
        finally:
            pool.shutdown(cancel_futures=True)
