"""Checkpoints of a long bootstrap."""

import hashlib
import os
import time
from typing import Any

import numpy as np

from jaxsurv import archive
from jaxsurv.data.data import COLUMNS, COMMON
from jaxsurv.estimation.status import Status
from jaxsurv.resampling.options import LAW
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.support.errors import DataError, ModelError
from jaxsurv.support.runtime import Array, Floats

PENDING = -1
# Seconds between writes; more if a write takes over a twentieth of that.
INTERVAL = 2.0


def fingerprint(source: Replicates, scheme: str) -> dict[str, Any]:
    """What the replicates depend on. A function is known by what it computes, which is the same in any process."""
    fit, columns, digest = source.fit, source.fit.data.given(), hashlib.sha256()
    for name in COLUMNS:
        if name in columns:
            digest.update(np.ascontiguousarray(columns[name], "<f8").tobytes())
        elif name in COMMON:  # format version 1 marks only these when they are absent
            digest.update(b"-")
    first, parameters = source.data(0), fit.parameters
    return {
        "data": digest.hexdigest(),
        "model": [fit.model.kind, fit.names, repr(parameters.limits)],
        "model or its options": [fit.loglik, *fit.x.tolist()],
        "seed": source.seed,
        "scheme": scheme,
        "scheme's options": [
            float(first.case_weights @ (first.time * np.cos(np.arange(len(first))))),
            float(first.event.sum()),
        ],
    }


def difference(ours: dict[str, Any], theirs: dict[str, Any]) -> str | None:
    """The first thing in which two fingerprints differ."""
    for name, value in ours.items():
        other = theirs.get(name, "")
        if "options" in name and np.shape(other) == np.shape(value):
            if not np.allclose(other, value, rtol=1e-8, atol=1e-8):
                return name
        elif other != value:
            return name
    return None


def are_replicates(x: Floats | None, status: Array | None, parameters: int) -> bool:
    """Whether stored estimates and statuses belong together. Files without a manifest have no other check."""
    if x is None or status is None or x.dtype != np.float64 or status.ndim != 1 or status.dtype.kind != "i":
        return False
    if x.shape != (len(status), parameters) or not np.isin(status, [PENDING, *Status]).all():
        return False
    return bool(np.isfinite(x[status == Status.CONVERGED]).all())


def stored_law(path: archive.FilePath | None) -> int:
    """The law that a run must draw by: that of its checkpoint, so that two are never mixed."""
    return archive.read(path, ("checkpoint",))[0].get("law", 1) if path is not None and os.path.exists(path) else LAW


class Checkpoint:
    """The replicates that are done, in a file."""

    def __init__(self, path: archive.FilePath, identity: dict[str, Any], law: int) -> None:
        self.path, self.identity, self.law, self.due = path, identity, law, 0.0

    def read(self) -> tuple[Floats, Array] | None:
        """The free coordinates and the statuses so far, if there is a file."""
        if not os.path.exists(self.path):
            return None
        header, arrays = archive.read(self.path, ("checkpoint",))
        if not isinstance(header.get("fingerprint"), dict) or not header["fingerprint"].keys() >= self.identity.keys():
            raise archive.damaged(self.path, "it lacks the fingerprint of its run")
        if (other := difference(self.identity, header["fingerprint"])) is not None:
            raise (DataError if other == "data" else ModelError)(
                f"The checkpoint {self.path} differs from this run in its {other}. It was left as it is: "
                "repeat the call that wrote it, or give another path."
            )
        names = self.identity["model"][1]
        if not are_replicates(arrays.get("x"), arrays.get("status"), len(names)):
            raise archive.damaged(self.path, "its replicates are missing, or do not match their statuses")
        return arrays["x"], arrays["status"]

    def write(self, x: Floats, status: Array, now: bool = False) -> None:
        """If it is time to."""
        started = time.monotonic()
        if now or started >= self.due:
            header = {"fingerprint": self.identity, "law": self.law}
            archive.write(self.path, "checkpoint", header, {"x": x, "status": status})
            self.due = time.monotonic() + max(INTERVAL, 20 * (time.monotonic() - started))
