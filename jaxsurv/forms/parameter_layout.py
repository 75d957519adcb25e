"""How a model's parameters are laid out: by stratum and covariate, and across transitions that share some."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.limits import MOST_PARAMETERS, check_count
from jaxsurv.tracing.parameters import Parameters


def lay_out(
    baseline: Parameters, strata: tuple[Any, ...] | None, covariates: tuple[str, ...]
) -> tuple[Parameters, tuple[Sequence[int], ...]]:
    """All the parameters, and where each stratum's lie among them, as (strata, parameters).

    With strata, each leaf of θ gains a first axis. Coefficients join a dict θ under their own names; any
    other θ is then put under the key "theta".
    """
    # The cache goes by the labels' text: as values, 1, 1.0 and True are equal.
    return _lay_out(baseline, None if strata is None else tuple(map(format, strata)), covariates)


@functools.lru_cache(maxsize=32)
def _lay_out(
    baseline: Parameters, strata: tuple[str, ...] | None, covariates: tuple[str, ...]
) -> tuple[Parameters, tuple[Sequence[int], ...]]:
    own = len(baseline.names)
    if strata is None and not covariates:
        return baseline, (range(own),)
    names, limits, index = list(baseline.names), list(baseline.limits), np.arange(own)[None]
    theta = baseline.unflatten(np.zeros(own))
    if strata is not None:
        check_count("parameters", own * len(strata), MOST_PARAMETERS, "Use fewer strata, or Cox.")
        theta = baseline.from_leaves(np.zeros((len(strata), *shape)) for _, shape in baseline.leaves)
        parts, start = [], 0
        for _, shape in baseline.leaves:
            size = math.prod(shape)
            parts.append(start + np.arange(len(strata) * size).reshape(len(strata), size))
            start += len(strata) * size
        index = np.concatenate(parts, axis=1)
        stratum, which = np.unravel_index(np.argsort(index, axis=None), index.shape)
        names = [f"{baseline.names[j]}[{strata[k]}]" for k, j in zip(stratum, which, strict=True)]
        limits = [baseline.limits[j] for j in which]
    if covariates:
        theta = theta if isinstance(theta, dict) else {"theta": theta}
        clashes = [name for name in covariates if name in theta or name in names]
        if clashes:
            raise ModelError(
                f"{listed(map(repr, clashes))} names both a covariate and a parameter of the baseline. "
                "Rename the column or the parameter."
            )
        theta = theta | dict.fromkeys(covariates, 0.0)
    limits += [(-math.inf, math.inf)] * len(covariates)
    parameters = dataclasses.replace(Parameters.like(theta), names=(*names, *covariates), limits=tuple(limits))
    return parameters, tuple(map(tuple, index.tolist()))


def _entries(parameters: Parameters) -> dict[str, tuple[Any, list[int]]]:
    """The top-level entries of θ, with their positions. A θ that is no dict is the one entry "theta"."""
    theta = parameters.unflatten(np.zeros(len(parameters.names)))
    entries, start = {}, 0
    for key, entry in (theta if isinstance(theta, dict) else {"theta": theta}).items():
        size = sum(math.prod(shape) for _, shape in Parameters.like(entry).leaves)
        entries[key], start = (entry, list(range(start, start + size))), start + size
    return entries


def join(
    parts: Mapping[str, Parameters], shared: Mapping[str, Iterable[str] | None]
) -> tuple[Parameters, list[np.ndarray]]:
    """All the parameters, and where each part's lie among them.

    θ has an entry for each part, and then one for each shared name. `shared` gives the parts that share a name,
    or None for all that have it.
    """
    entries = {name: _entries(parameters) for name, parameters in parts.items()}
    sharers = {
        key: [n for n in parts if key in entries[n]] if names is None else list(names) for key, names in shared.items()
    }
    theta: dict[str, Any] = {}
    names: list[str] = []
    limits: list[tuple[float, float]] = []
    index = {name: np.zeros(len(parameters.names), int) for name, parameters in parts.items()}

    def add(owners: list[str], key: str, prefix: str) -> None:
        first = parts[owners[0]]
        for owner in owners:
            index[owner][entries[owner][key][1]] = len(names) + np.arange(len(entries[owner][key][1]))
        names.extend(prefix + first.names[j] for j in entries[owners[0]][key][1])
        limits.extend(first.limits[j] for j in entries[owners[0]][key][1])

    for name, parameters in parts.items():
        own = {key: entry for key, (entry, _) in entries[name].items() if name not in sharers.get(key, ())}
        for key in own:
            add([name], key, f"{name}.")
        if own:
            theta[name] = own if isinstance(parameters.unflatten(index[name]), dict) else own["theta"]
    for key, owners in sharers.items():
        if len(owners) < 2 or not all(key in entries[owner] for owner in owners):
            known = dict.fromkeys(key for entry in entries.values() for key in entry)
            raise ModelError(
                f"{key!r} cannot be shared: that needs two or more transitions that each have it. "
                f"Their parameters are {listed(map(repr, known), 12)}."
            )
        kinds = {tuple((parts[o].names[j], parts[o].limits[j]) for j in entries[o][key][1]) for o in owners}
        if len(kinds) > 1:
            raise ModelError(
                f"{key!r} has different shapes or bounds in {listed(owners)}. Make them the same to share it."
            )
        theta[key] = entries[owners[0]][key][0]
        add(owners, key, "")
    return dataclasses.replace(Parameters.like(theta), names=tuple(names), limits=tuple(limits)), list(index.values())
