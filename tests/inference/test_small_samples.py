"""Corrected errors, the warnings about robust ones, the likelihood ratio test and the expected information."""

import numpy as np
import pytest
from helpers import central, exponential, frame, regression, sample, weibull
from jax import numpy as jnp
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxsurv as js
from jaxsurv.inference import leverage

pytestmark = pytest.mark.filterwarnings("error")
TIME, EVENT, Z = regression(60)
RATES = js.ProportionalHazards(js.families.exponential())


def test_the_correction_written_out_for_clusters_of_constant_rates():
    cluster, X = np.arange(60) % 9, np.column_stack([np.ones(60), Z])
    fit = js.fit(RATES, js.Data(TIME, EVENT, covariates=Z, cluster=cluster))
    due = TIME * fit.coef[0] * np.exp(Z @ fit.coef[1:])
    # Bell and McCaffrey's own form, in the space of the rows.
    design, residuals = X * np.sqrt(due)[:, None], (EVENT - due) / np.sqrt(due)
    rest, columns = np.eye(60) - design @ np.linalg.pinv(design), []
    for own in np.eye(9, dtype=bool)[:, cluster]:
        values, vectors = np.linalg.eigh(rest[np.ix_(own, own)])
        columns.append(np.eye(60)[:, own] @ (vectors / np.sqrt(values)) @ vectors.T @ np.linalg.pinv(design)[1, own])
    se, spread = np.linalg.norm(columns @ residuals), np.array(columns) @ rest @ np.array(columns).T
    df = np.trace(spread) ** 2 / (spread**2).sum()
    assert_allclose(fit.se("corrected")[1], se, rtol=1e-4)
    assert_allclose(fit.interval(kind="corrected")[1], stats.t.interval(0.95, df, fit.coef[1], se), rtol=1e-4)
    assert_allclose(fit.wald("z0", kind="corrected").p, 2 * stats.t.sf(abs(fit.coef[1]) / se, df), rtol=1e-3)
    assert_allclose(fit.derive(lambda t: t["z0"], kind="corrected").upper, fit.interval(kind="corrected")[1, 1])
    assert_allclose(fit.ellipsoid(kind="corrected", names=["z0"]).radius, stats.t.ppf(0.975, df), rtol=1e-4)


@pytest.mark.parametrize("model", [js.Cox(), js.AcceleratedTime(weibull())])
def test_counts_and_the_scale_of_the_weights_do_not_matter(model):
    counts, weights = 1 + np.arange(60) % 3, 1 + Z[:, 1]
    rows = np.repeat(np.arange(60), counts)
    one = js.fit(model, js.Data(TIME, EVENT, covariates=Z, counts=counts, weights=1000 * weights))
    other = js.fit(model, js.Data(TIME[rows], EVENT[rows], covariates=Z[rows], weights=weights[rows]))
    assert_allclose(one.interval(kind="corrected"), other.interval(kind="corrected"), rtol=1e-4)
    curves = [fit.predict("survival", 4, [1, 0], kind="corrected") for fit in (one, other)]
    assert_allclose(curves[0].lower, curves[1].lower, rtol=1e-4)
    assert curves[0].lower < one.predict("survival", 4, [1, 0], kind="robust").lower


def fading_hump(s, theta, z):
    hump = theta["a"] * s ** theta["k"] / (1 + (s / theta["m"]) ** 2)
    return hump * jnp.exp(theta["b"] * z[0] * jnp.exp(-s / 4))


def plain_hump(s, theta):
    return theta["a"] * s ** theta["k"] / (1 + (s / theta["m"]) ** 2)


HUMP = {"a": 0.2, "k": 1.0, "m": 3.0}
CURVED = {
    "own": (
        js.Hazard(fading_hump, HUMP | {"b": 0.5}, positive=("a", "m"), covariates=True),
        lambda s, c, z: c[3] * z * np.exp(-s / 4) + np.log(plain_hump(s, dict(zip(HUMP, c, strict=False)))),
    ),
    "proportional": (
        js.ProportionalHazards(js.Hazard(plain_hump, HUMP, positive=("a", "m"))),
        lambda s, c, z: c[3] * z + np.log(plain_hump(s, dict(zip(HUMP, c, strict=False)))),
    ),
    "accelerated": (
        js.AcceleratedTime(js.Hazard(plain_hump, HUMP, positive=("a", "m"))),
        lambda s, c, z: np.log(plain_hump(s * np.exp(-c[3] * z), dict(zip(HUMP, c, strict=False)))) - c[3] * z,
    ),
}


@pytest.mark.parametrize(
    ("form", "weight"),
    [("own", None), ("proportional", None), ("accelerated", None), ("proportional", lambda s: 1 / (1 + s))],
)
def test_the_leverages_of_a_hump_are_shares_of_the_information(form, weight):
    (model, log_hazard), rng = CURVED[form], np.random.default_rng(3)
    z = rng.normal(size=150)
    life = np.exp(1.2 + 0.9 * rng.normal(size=150) - 0.4 * z)
    time = np.minimum(life, 12)
    entry = time * (np.arange(150) % 4 == 0) / 3
    fit = js.fit(model, js.Data(time, life < 12, entry=entry, covariates=z), time_weight=weight)

    nodes, weights = np.polynomial.legendre.leggauss(200)
    share = ((nodes + 1) / 2) ** 3
    s = entry[:, None] + (time - entry)[:, None] * share
    mass = np.exp(log_hazard(s, fit.coef, z[:, None])) * (time - entry)[:, None] * weights * 1.5 * share ** (2 / 3)
    psi = central(lambda c: log_hazard(s, c, z[:, None]), fit.coef)
    information = np.einsum("is,isj,isk->ijk", mass * (weight(s) if weight else 1), psi, psi)
    root = np.linalg.cholesky(information.sum(axis=0))
    h, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, information).mT))
    scores = np.linalg.solve(root, (fit.influence() @ fit.J).T).T
    adjusted = np.einsum("ijk,ik,ilk,il->ij", axes, 1 / np.sqrt(1 - h), axes, scores)
    shifts = adjusted @ root.T @ np.linalg.inv(150 * fit.J)
    assert_allclose(fit.cov("corrected"), shifts.T @ shifts, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The robust interval for")
@pytest.mark.parametrize(
    "wrap", [js.ProportionalHazards, js.AcceleratedTime, lambda h: js.Frailty(js.ProportionalHazards(h))]
)
def test_the_correction_ignores_a_covariates_origin_and_how_other_parameters_are_written(wrap):
    rng = np.random.default_rng(5)
    z = rng.normal(size=(200, 2))
    life = np.exp(1.2 + 0.8 * rng.normal(size=200) - z @ [0.1, 0.4] + 0.5 * rng.normal(size=50).repeat(4))
    rewritten = js.Hazard(
        lambda s, t: t["a"] * s ** t["k"] / (1 + t["r"] * s**2), {"a": 0.2, "k": 1.0, "r": 0.1}, positive="a"
    )
    limits = []
    for baseline, origin in ((js.Hazard(plain_hump, HUMP, positive=("a", "m")), 0), (rewritten, 6)):
        data = js.Data(
            np.minimum(life, 12), life < 12, covariates=z + np.array([origin, 0]), cluster=np.arange(200) // 4
        )
        limits.append(js.fit(wrap(baseline), data, starts=1).interval(kind="corrected")[[1, 3, 4]])
    assert_allclose(*limits, rtol=1e-5)


def test_large_samples_need_no_correction_and_get_no_look(monkeypatch):
    time, event, z = regression(20_000)
    fit = js.fit(js.ProportionalHazards(weibull()), js.Data(time, event, covariates=z))
    with monkeypatch.context() as patch:
        patch.setattr(leverage.Slopes, "along", None)
        robust = fit.interval()
        assert "robust errors" in str(fit)
    assert_allclose(np.diff(fit.interval(kind="corrected")), np.diff(robust), rtol=0.01)


def test_the_series_for_units_of_little_leverage(monkeypatch):
    time, event, z = regression(400)
    data = js.Data(time, event, covariates=np.column_stack([z, np.arange(400) < 4]))
    exact = js.fit(RATES, data).interval(kind="corrected")
    monkeypatch.setattr(leverage, "ROOM", 1000)
    assert_allclose(np.diff(js.fit(RATES, data).interval(kind="corrected")), np.diff(exact), rtol=0.01)


def test_a_level_with_one_patient():
    lung = frame("survival/cancer")
    data = js.Data.from_frame(lung, time="time", event=lung.status == 2, covariates="C(`ph.ecog`)", missing="drop")
    fit = js.fit(js.Cox(), data)
    for ask in (fit.se, fit.interval, fit.wald, fit.to_frame):
        with pytest.warns(js.AccuracyWarning, match=r'T\.3\.0\] is too short.*kind="corrected"'):
            ask()
    for ask in (lambda: fit.derive(lambda t: t[fit.names[2]]), lambda: fit.predict("survival", 100, {"ph.ecog": 3})):
        with pytest.warns(js.AccuracyWarning, match="too short"):
            ask()
    with pytest.warns(js.AccuracyWarning, match="too short"):
        table, ax = fit.summary(), js.plot.forest(fit)
    assert "corrected" not in ax.get_xlabel()
    assert_allclose(table.columns["p"], fit.summary(kind="robust").columns["p"])
    corrected = fit.summary(kind="corrected").columns
    lower, upper = corrected["ratio lower"][2], corrected["ratio upper"][2]
    # R's model-based interval is 1.2 to 67.9.
    assert 1 < lower < 1.22 < 67.9 < upper < 80
    assert f"{lower:.4g} to {upper:.4g} for the hazard ratio of ph.ecog: 3" in " ".join(table.split())
    assert 'summary(kind="corrected")' in table


def test_matched_pairs_are_the_units():
    exposed, pair = np.array([1, 0] * 120 + [0, 1] * 80 + [0, 0] * 50), np.arange(500) // 2
    columns = {"time": np.ones(500), "event": [1, 0] * 250, "covariates": exposed, "strata": pair}
    fit, exact = js.fit(js.Cox(), js.Data(**columns)), np.sqrt(1 / 120 + 1 / 80)
    assert_allclose(fit.se("corrected"), exact, rtol=0.01)
    for ask in (fit.se, lambda: js.bootstrap(fit, 5)):
        with pytest.warns(js.AccuracyWarning, match="strata as cluster="):
            ask()
    boot = js.bootstrap(whole := js.fit(js.Cox(), js.Data(**columns, cluster=pair)), 600)
    assert_allclose([boot.se(), whole.se()], exact, rtol=0.1)
    assert_allclose(boot.coef.mean(), np.log(120 / 80), atol=0.02)
    assert_allclose(js.fit(js.Cox(), boot.data(3)).coef, boot.coef[3], rtol=1e-6)


@pytest.mark.parametrize("model", [js.Cox(), RATES])
def test_the_likelihood_ratio_for_covariates(model):
    z = np.column_stack([Z, Z[:, 0] ** 2])
    small, large = (js.fit(model, js.Data(TIME, EVENT, covariates=own)) for own in (3 + 2 * z[:, 0], z))
    gain = 2 * (large.loglik - small.loglik)
    assert_allclose(js.likelihood_ratio(small, large, kind="model").p, stats.chi2.sf(gain, 2))
    a, b = np.linalg.eigvals(np.linalg.solve(large.cov("model")[-2:, -2:], large.cov()[-2:, -2:])).real
    below = integrate.quad(
        lambda u: 2 * stats.norm.pdf(u) * stats.chi2.cdf((gain - a * u * u) / b, 1), 0, np.sqrt(gain / a)
    )
    assert_allclose(js.likelihood_ratio(small, large, kind="robust").p, 1 - below[0], rtol=1e-6)


def test_nesting_is_found_from_the_hazards():
    data = js.Data(TIME, EVENT)
    constant, free, other = (js.fit(model, data) for model in (exponential(), weibull(), js.families.lognormal()))
    weight = (free.se("robust")[0] / free.se("model")[0]) ** 2
    assert_allclose(js.likelihood_ratio(constant, free).weights, weight)
    for pair in ((free, constant), (constant, other), (free, other)):
        with pytest.raises(js.ModelError, match="not nested"):
            js.likelihood_ratio(*pair)
    with pytest.raises(js.DataError, match="different data"):
        js.likelihood_ratio(constant, js.fit(weibull(), js.Data(TIME[1:], EVENT[1:])))


def test_the_remark_in_section_3():
    life = np.random.default_rng(0).weibull(1.7, 50)
    fit = js.fit(js.Hazard(lambda s, k: k * s ** (k - 1), 1.0, positive=True), js.Data(life))
    (k,), J = fit.coef, ((1 - np.euler_gamma) ** 2 + np.pi**2 / 6) / fit.coef[0] ** 2
    assert_allclose(fit.cov("expected"), 1 / (50 * J), rtol=1e-8)
    scores = (1 + np.log(life**k) - life**k * np.log(life**k)) / k
    assert_allclose(fit.influence(kind="expected")[:, 0], scores / J, rtol=1e-6)


def test_the_expected_information_with_censoring_and_delayed_entry():
    time, event = sample(25, seed=3)
    entry, z = time * (np.arange(25) % 3) / 6, Z[:25, 0]
    data = js.Data(time, event, entry=entry, covariates=z)
    fit = js.fit(js.AcceleratedTime(js.families.weibull()), data)
    G, expected = js.kaplan_meier(data, of="censoring"), np.zeros((3, 3))
    cuts, steps = np.append(0, G.labels["time"]), np.append(1, G.value)

    def at(c, s, z):
        gain = (s / c[1] / np.exp(c[2] * z)) ** c[0]
        return np.array([np.log(c[0] * gain / s), gain])

    for e, own in zip(entry, z, strict=True):
        for a, b, step in zip(cuts.clip(e), np.append(cuts[1:], 300).clip(e), steps, strict=True):
            v, w = np.polynomial.legendre.leggauss(60)
            s = a + (b - a) * ((v + 1) / 2) ** 4
            (log_hazard, gain), psi = at(fit.coef, s, own), central(lambda c: at(c, s, own)[0], fit.coef)  # noqa: B023
            y = np.exp(at(fit.coef, e or 1e-99, own)[1] - gain) * step / steps[np.searchsorted(cuts, e, "right") - 1]
            expected += psi.T * (np.exp(log_hazard) * y * w * 2 * (b - a) * ((v + 1) / 2) ** 3) @ psi
    assert_allclose(fit.cov("expected"), np.linalg.inv(expected), rtol=1e-5)
    with pytest.raises(js.ModelError, match='Use kind="model"'):
        js.fit(js.Cox(), data).se("expected")


def test_a_control_that_is_matched_twice_joins_its_sets():
    rng, ids = np.random.default_rng(0), np.arange(400)
    columns = {"time": rng.exponential(size=400), "covariates": rng.normal(size=400), "strata": ids // 2}
    ids[3] = 1
    fit = js.fit(js.Cox(), js.Data(**columns, cluster=ids))
    joined = js.fit(js.Cox(), js.Data(**columns, cluster=np.maximum(columns["strata"], 1)))
    assert_allclose(fit.se("corrected"), joined.se("corrected"), rtol=1e-4)
    null = js.fit(js.Cox(), fit.data.without_covariates())
    for ask in (fit.se, fit.profile_interval, fit.ellipsoid, lambda: js.likelihood_ratio(null, fit)):
        with pytest.warns(js.AccuracyWarning, match="strata as cluster="):
            ask()


def test_cox_leverages_and_the_corrected_influence():
    fit = js.fit(js.Cox("breslow"), js.Data(TIME, EVENT, covariates=Z[:, 0]))
    risk = np.exp(fit.coef * Z[:, 0]) * (TIME[EVENT, None] <= TIME)
    chance = risk / risk.sum(axis=1, keepdims=True)
    own = (chance * (Z[:, 0] - (chance @ Z[:, 0])[:, None]) ** 2).sum(axis=0)
    assert_allclose(fit.influence(kind="corrected")[:, 0], fit.influence()[:, 0] / np.sqrt(1 - own / own.sum()))
    assert_allclose(fit.influence(kind="model"), fit.influence())


def test_a_far_row_whose_score_is_small_by_chance_is_noticed():
    rng = np.random.default_rng(218)
    rng.integers(3, 25)
    z = rng.normal(size=(1000, 7))
    z[:, 0] = rng.standard_t(2, 1000)
    data = js.Data(rng.exponential(size=1000), rng.random(1000) < 0.5, covariates=z)
    with pytest.warns(js.AccuracyWarning, match="z0 is too short"):
        js.fit(js.ProportionalHazards(js.families.weibull()), data).interval()
