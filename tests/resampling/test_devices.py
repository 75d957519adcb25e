"""What can be checked of accelerators without one: batch sizes, running out of memory, and transfers."""

import collections
import threading
import types

import jax
import pytest
from helpers import sample, weibull
from numpy.testing import assert_allclose

import jaxsurv as js
from jaxsurv.resampling import batches


@pytest.fixture(scope="module")
def boot():
    return js.bootstrap(js.fit(weibull(), js.Data(*sample())), 300, batch=4)


def test_batches_follow_an_accelerators_free_memory():
    def batch(**stats):
        device = type("Device", (), {"platform": "gpu", "memory_stats": lambda self: stats})()
        return batches.Shape.of(2**20, None, batches.Hardware((device,))).batch

    assert batch(bytes_limit=2**36) == 2 * batch(bytes_limit=2**36, bytes_in_use=2**35) == 16 * batch(bytes_limit=2**32)
    assert batch(bytes_limit=2**20) == 1 < batch()


@pytest.mark.parametrize("most", [4, 0])
def test_batches_halve_when_memory_runs_out(boot, monkeypatch, most):
    chunk, sizes = batches._chunk, set()

    def limited(plan, extra, indices, *others, **options):
        sizes.add(indices.shape[1])
        if indices.shape[1] > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return chunk(plan, extra, indices, *others, **options)

    monkeypatch.setattr(batches, "_chunk", limited)
    if most:
        assert_allclose(js.bootstrap(boot.fit, 300, batch=16).coef, boot.coef)
        assert sizes == {16, 8, 4}
    else:
        with pytest.raises(js.TooLargeError, match="no room for one replicate"):
            js.bootstrap(boot.fit, 300, batch=16)


def test_one_transfer_each_way_for_a_chunk_on_one_thread(boot, monkeypatch):
    counts, threads = collections.Counter(), set()

    def counted(name):
        def call(*arguments):
            counts[name] += 1
            return getattr(jax, name)(*arguments)

        return call

    def guarded(*arguments, chunk=batches._chunk, **options):
        threads.add(threading.get_ident())
        with jax.transfer_guard("disallow"):
            return chunk(*arguments, **options)

    members = {name: counted(name) for name in ("device_put", "device_get")}
    monkeypatch.setattr(batches, "jax", types.SimpleNamespace(**vars(jax) | members))
    monkeypatch.setattr(batches, "_chunk", guarded)
    assert_allclose(js.bootstrap(boot.fit, 300, batch=4, devices=jax.devices()[0], threads=1).coef, boot.coef)
    chunks = counts["device_get"]
    # The plan goes over once, and an empty chunk compiles the program.
    assert (chunks, counts["device_put"], len(threads)) == (5 if jax.default_backend() == "cpu" else 75, chunks + 2, 1)


@pytest.mark.parametrize("options", [{"devices": "gpu"}, {"devices": []}, {"threads": 0}])
def test_bad_hardware_is_refused(boot, options):
    with pytest.raises(ValueError, match="must be"):
        js.bootstrap(boot.fit, 10, **options)
