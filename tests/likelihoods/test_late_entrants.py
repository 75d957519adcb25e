"""Cox's likelihood where the rows that have yet to enter have far higher risks than the rest.

Adding a function of time to a covariate changes no risk set's ratios. So every figure must be that of the plain rows.
"""

import jax
import numpy as np
import pytest
from helpers import regression
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxsurv as js

TIME, EVENT, Z = regression(120)
PIECES = js.Data(np.ceil(4 * TIME) / 4, EVENT, covariates=Z).split(np.arange(1.0, 12))
PERSON = np.cumsum(PIECES.entry == 0) - 1


def rows(drift, **roles):
    covariates = PIECES.covariates + np.outer(PIECES.entry, [drift, 0])
    return js.Data(PIECES.time, PIECES.event, entry=PIECES.entry, covariates=covariates, cluster=PERSON, **roles)


@pytest.mark.parametrize("drift", [3, 6, 12, 60, -60])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_fit_its_errors_and_its_checks(drift, ties):
    roles = {"strata": PERSON % 2, "weights": PERSON % 3 / 2} if ties == "efron" else {}
    plain, drifting = (js.fit(js.Cox(ties=ties), rows(own, **roles)) for own in (0, drift))
    assert drifting.converged
    assert_allclose([*drifting.coef, drifting.loglik], [*plain.coef, plain.loglik], rtol=1e-7)
    for kind in ("robust", "model", "corrected"):
        assert_allclose(drifting.se(kind), plain.se(kind), rtol=1e-6)
    for kind in ("martingale", "schoenfeld"):
        assert_allclose(drifting.residuals(kind), plain.residuals(kind), atol=1e-6)


def test_a_prediction_from_a_late_start():
    plain, drifting = (js.fit(js.Cox(), rows(own)) for own in (0, 30))
    for kind in ("robust", "model"):
        expected = plain.predict("survival", 7, [[1.0, 0]], given=6, kind=kind)
        found = drifting.predict("survival", 7, [[1.0 + 6 * 30, 0]], given=6, kind=kind)
        assert 0 < expected.value < 1
        assert_allclose([found.value, found.se], [expected.value, expected.se], rtol=1e-6)
    with pytest.raises(js.ModelError, match="one given at a time"):
        drifting.predict("survival", 7, [[1.0, 0], [1.0 + 6 * 30, 0]], given=[0, 6])


def test_a_drift_beyond_the_range_of_floats_is_named():
    with pytest.warns(js.ConvergenceWarning, match="subtract that drift"):
        js.fit(js.Cox(), rows(1000))
    with pytest.raises(js.ModelError, match="out of range"):
        js.fit(js.Cox(), rows(120)).predict("survival", 11.5, [[11 * 120, 0]], given=11)


@pytest.mark.parametrize("options", [{}, {"time_weight": lambda s: 1 / (1 + s)}], ids=["plain", "weighted"])
def test_a_bootstrap(options):
    plain, drifting = (js.bootstrap(js.fit(js.Cox(), rows(own), **options), 8) for own in (0, 20))
    assert drifting.converged.all()
    assert_allclose(drifting.coef, plain.coef, atol=1e-6)


@pytest.mark.parametrize(("x64", "rtol"), [(False, 1e-5), (True, 1e-11)])
def test_log_likelihood_against_each_risk_set_summed_alone(x64, rtol):
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 10, 100)
    time = entry + rng.exponential(2, 100)
    z = np.float32(entry + rng.normal(size=100)).astype(float)
    at_risk = (entry < time[:, None]) & (time[:, None] <= time)
    slopes = np.array([0.1, 3.0, 8.0, 40.0, 500.0])

    def loglik(slope):
        return js.log_likelihood(js.Cox(), {"z0": slope}, js.Data(time, entry=entry, covariates=z))

    with jax.enable_x64(x64):
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loglik)))(slopes)
    for slope, value, gradient in zip(slopes, values, gradients, strict=True):
        eta = np.where(at_risk, slope * z, -np.inf)
        totals = logsumexp(eta, axis=1)
        assert_allclose(value, (slope * z - totals).sum(), rtol=rtol)
        assert_allclose(gradient, (z - np.exp(eta - totals[:, None]) @ z).sum(), rtol=10 * rtol)


def test_solve_and_its_derivative_in_weights_that_may_be_zero(float64):
    def estimate(weights, covariates):
        data = js.Data(PIECES.time, PIECES.event, entry=PIECES.entry, covariates=covariates, weights=weights)
        solution = js.solve(js.Cox(), data)
        return solution.coef[0], (solution.status, solution.se())

    weights = 1.0 * (PERSON % 5 > 0)
    program = jax.jit(jax.value_and_grad(estimate, has_aux=True))
    plain, drifting = (jax.tree.leaves(program(weights, rows(drift).covariates)) for drift in (0, 20))
    assert plain[1] == js.Status.CONVERGED
    for found, expected in zip(drifting, plain, strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
