"""The parameters of a regression: the baseline's for each stratum, then one for each covariate."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxsurv.support.errors import ModelError, listed
from jaxsurv.support.limits import MOST_PARAMETERS, check_count
from jaxsurv.tracing.parameters import Parameters


@functools.lru_cache(maxsize=32)
def lay_out(
    baseline: Parameters, strata: tuple[Any, ...] | None, covariates: tuple[str, ...]
) -> tuple[Parameters, tuple[tuple[int, ...], ...]]:
    """All the parameters, and where each stratum's lie among them, as (strata, parameters).

    With strata, each leaf of θ gains a first axis. Coefficients join a dict θ under their own names; any
    other θ is then put under the key "theta".
    """
    own = len(baseline.names)
    names, limits, index = list(baseline.names), list(baseline.limits), np.arange(own)[None]
    theta = baseline.unflatten(np.zeros(own))
    if strata is not None:
        check_count("parameters", own * len(strata), MOST_PARAMETERS, "Use fewer strata, or Cox.")
        theta = baseline.map(lambda leaf: np.zeros((len(strata), *leaf.shape)), theta)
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
