"""A file with a part removed or altered is refused, and saving harms nothing else."""

import json
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest
from helpers import regression
from numpy.testing import assert_array_equal

import jaxsurv as js

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(scope="module")
def fit():
    time, event, z = regression(60)
    data = js.Data(time, event, covariates=z, cluster=np.arange(60) // 2, weights=1 + z[:, 1])
    return js.fit(js.ProportionalHazards(js.families.exponential()), data, horizon=np.inf)


def members_of(path):
    with np.load(path) as file:
        return dict(file)


def with_header(members, change):
    header = json.loads(members["header"].tobytes())
    change(header)
    return members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


def without(members, *names):
    return {name: values for name, values in members.items() if name not in names}


def with_a_bit_flipped(values):
    changed = bytearray(values.tobytes())
    changed[len(changed) // 2] ^= 1
    return np.frombuffer(changed, values.dtype).reshape(values.shape)


def damaged_copies(members):
    for name, values in members.items():
        yield without(members, name)
        yield members | {name: with_a_bit_flipped(values)}
        if name != "manifest":
            yield members | {name: values[None]}
    yield members | {"data.counts": np.ones(60)}
    for version in (1, 2):
        yield with_header(members, lambda header, version=version: header.update(version=version))


@pytest.mark.parametrize("kind", ["fit", "bootstrap", "checkpoint"])
def test_every_member_is_guarded(kind, fit, tmp_path):
    path = tmp_path / "result.npz"
    boot = js.bootstrap(fit, 4, checkpoint=path)
    if kind != "checkpoint":
        js.save(fit if kind == "fit" else boot, path)

    def reopen():
        return js.bootstrap(fit, 4, checkpoint=path) if kind == "checkpoint" else js.load(path)

    members = members_of(path)
    for copy in damaged_copies(members):
        np.savez(path, **copy)
        with pytest.raises(js.DataError, match="damaged"):
            reopen()
    # Packing the same members in another way is no damage.
    np.savez_compressed(path, **dict(reversed(members.items())))
    assert_array_equal(reopen().coef, fit.coef if kind == "fit" else boot.coef)


OLD_DAMAGE = {
    "no data": ("clusters", lambda m: without(m, *(name for name in m if name.startswith("data.")))),
    "no clusters": ("clusters", lambda m: without(m, "data.cluster")),
    "no clusters of pieces": ("pieces", lambda m: without(m, "data.cluster")),
    "no weights": ("clusters", lambda m: without(m, "data.weights")),
    "no strata": ("clusters", lambda m: without(m, "data.strata")),
    "no offset": ("clusters", lambda m: without(m, "data.offset")),
    "no events": ("causes", lambda m: without(m, "data.event")),
    "no causes": ("causes", lambda m: without(m, "data.to")),
    "no grid": ("clusters", lambda m: without(m, "grid.edges")),
    "no groups": ("bootstrap", lambda m: without(m, "replicates.within")),
    "no options": ("clusters", lambda m: with_header(m, lambda header: header.pop("options"))),
    "short column": ("clusters", lambda m: m | {"data.cluster": m["data.cluster"][1:]}),
    "unknown cluster": ("clusters", lambda m: m | {"data.cluster": m["data.cluster"] + 1}),
    "other times": ("clusters", lambda m: m | {"data.time": 0.9 * m["data.time"]}),
    "other estimates": ("clusters", lambda m: m | {"coef": 1.01 * m["coef"]}),
    "other curvature": ("clusters", lambda m: m | {"curvature": 1.1 * m["curvature"]}),
    "fewer replicates": ("bootstrap", lambda m: m | {"replicates.x": m["replicates.x"][1:]}),
}


@pytest.mark.parametrize("damage", OLD_DAMAGE)
def test_a_file_without_a_manifest_is_refused_where_its_parts_disagree(damage, tmp_path):
    name, change = OLD_DAMAGE[damage]
    np.savez(tmp_path / "old.npz", **change(members_of(REFERENCE / f"{name}-2.npz")))
    with pytest.raises(js.DataError, match="damaged"):
        js.load(tmp_path / "old.npz")


@pytest.mark.parametrize(
    "change",
    [
        lambda members: without(members, "status"),
        lambda members: members | {"x": members["x"][:, :1]},
        lambda members: members | {"x": np.nan * members["x"]},
        lambda members: with_header(members, lambda header: header["fingerprint"].pop("seed")),
    ],
)
def test_a_checkpoint_without_a_manifest_is_refused_where_its_parts_disagree(change, tmp_path):
    boot = js.load(REFERENCE / "bootstrap-2.npz")
    groups = np.asarray(js.datasets.gbsg()["meno"])[::6]
    np.savez(tmp_path / "old.npz", **change(members_of(REFERENCE / "checkpoint-2.npz")))
    with pytest.raises(js.DataError, match="damaged"):
        js.bootstrap(boot.fit, 20, seed=3, within=groups, checkpoint=tmp_path / "old.npz")


def test_the_header_is_strict_json_and_keeps_infinite_labels(tmp_path):
    data = js.Data([1, 2, 3, 4], strata=[1.0, np.inf, 1.0, np.inf])
    js.save(js.fit(js.families.exponential(), data, horizon=np.inf), tmp_path / "fit.npz")
    json.loads(members_of(tmp_path / "fit.npz")["header"].tobytes(), parse_constant=pytest.fail)
    assert js.load(tmp_path / "fit.npz").data.strata_labels == (1.0, np.inf)


def test_the_longest_name_can_be_saved_to(fit, tmp_path):
    path = tmp_path / ("a" * 251 + ".npz")
    js.save(fit, path)
    assert_array_equal(js.load(path).coef, fit.coef)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_or_a_folder_is_neither_replaced_nor_waited_for(fit, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    for path, cause in ((pipe, "a pipe"), (tmp_path, "a folder")):
        with pytest.raises(OSError, match=cause):
            js.save(fit, path)
        with pytest.raises(js.DataError, match="not a file that jaxsurv wrote"):
            js.bootstrap(fit, 4, checkpoint=path)
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert os.listdir(tmp_path) == ["pipe"]


def test_a_read_only_file_is_not_replaced(fit, tmp_path, monkeypatch):
    path = Path(shutil.copy(REFERENCE / "pieces-2.npz", tmp_path))
    # An administrator may write to any file, so the answer is set here.
    monkeypatch.setattr(os, "access", lambda *arguments: False)
    with pytest.raises(PermissionError, match="read-only"):
        js.save(fit, path)
    assert path.read_bytes() == (REFERENCE / "pieces-2.npz").read_bytes()
