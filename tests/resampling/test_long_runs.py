"""Devices, processes, checkpoints and limits."""

import functools
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import exponential, sample
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js
from jaxsurv.fitting.estimates import inside
from jaxsurv.resampling import batches, replicates
from jaxsurv.resampling.options import Recipe
from jaxsurv.support.runtime import in_float64

FIT = """
import numpy as np, jaxsurv as js
model = js.Hazard(lambda s, theta: theta["rate"], {"rate": 1.0}, positive=True)
fit = js.fit(model, js.Data(*np.load("data.npy")))
"""


@pytest.fixture(scope="module")
def fit():
    return js.fit(exponential(), js.Data(*sample()))


@pytest.fixture
def start(tmp_path):
    """Starts Python on some code in the test's folder."""
    np.save(tmp_path / "data.npy", sample())
    started = []

    def start(code):
        started.append(subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(process):
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    return errors


def test_two_cpu_devices(fit, start, tmp_path):
    code = f"""
import jax
jax.config.update("jax_num_cpu_devices", 2)
{FIT}
from jaxsurv.resampling import batches
used, chunk = set(), batches._chunk
def spy(*arguments, **options):
    result = chunk(*arguments, **options)
    used.update(result.x.devices())
    return result
batches._chunk = spy
np.save("coef.npy", js.bootstrap(fit, 3000, seed=4).coef)
assert len(used) == 2
"""
    assert "refits" not in finish(start(code))
    assert_allclose(np.load(tmp_path / "coef.npy"), js.bootstrap(fit, 3000, seed=4).coef, rtol=1e-10)


def test_two_processes_on_loopback(fit, start, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = """
import jax
jax.distributed.initialize({address!r}, 2, {rank}, coordinator_bind_address={address!r},
                           cluster_detection_method="deactivate")
{fit}
np.save("coef{rank}.npy", js.bootstrap(fit, 1001, seed=4, checkpoint="run.npz").coef)
"""
    for process in [start(code.format(address=address, rank=rank, fit=FIT)) for rank in (0, 1)]:
        finish(process)
    for rank in (0, 1):
        assert_allclose(np.load(tmp_path / f"coef{rank}.npy"), js.bootstrap(fit, 1001, seed=4).coef, rtol=1e-10)


def done(path):
    if not os.path.exists(path):
        return 0
    with np.load(path) as file:
        return (file["status"] >= 0).sum()


def test_a_kill_and_a_resume(fit, start, tmp_path):
    path, deadline = tmp_path / "run.npz", time.monotonic() + 300
    process = start(FIT + "js.bootstrap(fit, 3_000_000, seed=4, checkpoint='run.npz')")
    while not done(path):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.2)
    process.kill()
    process.wait()
    count = done(path) + 3000
    assert count < 3_000_000
    assert_allclose(
        js.bootstrap(fit, count, seed=4, checkpoint=path).coef, js.bootstrap(fit, count, seed=4).coef, rtol=1e-10
    )


def test_an_interrupt_keeps_what_is_done(fit, tmp_path, monkeypatch):
    path, refit, asked = tmp_path / "run.npz", replicates.Replicates.refit, []

    def interrupted(self, indices):
        asked.append(len(indices))
        for result in refit(self, indices):
            yield result
            if len(asked) == 1:
                raise KeyboardInterrupt

    monkeypatch.setattr(replicates.Replicates, "refit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        js.bootstrap(fit, 3000, checkpoint=path)
    kept = done(path)
    resumed = js.bootstrap(fit, 3000, checkpoint=path)
    assert 0 < kept == 3000 - asked[1]
    assert_allclose(resumed.coef, js.bootstrap(fit, 3000).coef, rtol=1e-10)


def test_another_runs_checkpoint_or_a_damaged_one_is_refused_and_kept(fit, tmp_path):
    path = tmp_path / "run.npz"
    js.bootstrap(fit, 50, checkpoint=path)
    good = path.read_bytes()
    doubled = js.Hazard(lambda s, theta: 2 * theta["rate"], {"rate": 1.0}, positive=True)
    flipped = bytearray(good)
    flipped[len(good) // 2] ^= 1
    for contents, other, seed, message in [
        (good, fit, 1, "its seed"),
        (good, js.fit(exponential(), js.Data(*sample(seed=1))), 0, "its data"),
        (good, js.fit(doubled, fit.data), 0, "its model"),
        (good[:-40], fit, 0, "truncated or damaged"),
        (bytes(flipped), fit, 0, "truncated or damaged"),
        (b"time,event\n", fit, 0, "not a file that jaxsurv wrote"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=message):
            js.bootstrap(other, 50, seed=seed, checkpoint=path)
        assert path.read_bytes() == contents
    assert_array_equal(os.listdir(tmp_path), ["run.npz"])


def test_a_checkpoint_of_format_version_1_resumes(tmp_path):
    # The file holds 20 replicates of this run, and stays in the tests for good.
    fit = js.fit(exponential(), js.Data(np.arange(1.0, 31), np.arange(30) % 3 > 0))
    path = shutil.copy(Path(__file__).parents[1] / "reference" / "checkpoint-1.npz", tmp_path)
    assert done(path) == 20
    boot = js.bootstrap(fit, 25, seed=7, checkpoint=path)
    assert_allclose(boot.coef[:, 0], [d.event.sum() / d.time.sum() for d in map(boot.data, range(25))], rtol=1e-7)


def test_a_request_beyond_memory_is_refused_with_its_size(fit):
    with pytest.raises(js.TooLargeError, match=r"needs about 50,000.0 GB"):
        js.bootstrap(fit, 10**12)


def test_progress(fit, capsys):
    js.bootstrap(fit, 50)
    assert capsys.readouterr().err == ""
    js.bootstrap(fit, 50, progress=True)
    assert "refits" in capsys.readouterr().err


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("scheme", ["nonparametric", "bayesian", "parametric", "semiparametric"])
def test_the_programs_lower_for_cuda_without_calls_to_the_host(fit, scheme):
    plan = in_float64(lambda: Recipe(scheme, 0).replicates(inside(fit)).plan)()
    program = jax.jit(functools.partial(batches.chunk_program, task=replicates._refit, on_cpu=False))
    exported = jax.export.export(program, platforms=["cuda"])(plan, None, np.arange(1024)[None], None, np.int32(1))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("difference", [1, 2**32])
def test_processes_compare_their_seeds_exactly(difference, monkeypatch):
    seed = 2**63 + 5

    def with_another_process(tree):
        def other(own):
            return np.where(own == seed, seed + difference, own) if own.dtype == np.uint64 else own

        return jax.tree.map(lambda own: np.stack([own, other(own)]), tree)

    fit = js.fit(js.families.exponential(), js.Data([1, 2, 3]))
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr("jax.experimental.multihost_utils.process_allgather", with_another_process)
    with pytest.raises(js.ModelError, match="different fits, seeds or schemes"):
        js.bootstrap(fit, 1, seed=seed)
