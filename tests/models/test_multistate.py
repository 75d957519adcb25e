"""Multi-state models, against R, separate fits, the matrix exponential and quadrature."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_maximum,
    assert_replicates_refit,
    assert_same_fit,
    central,
    exponential,
    frame,
    from_r,
    weibull,
)
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxsurv as js

MOVES = [(1, 2), (1, 3), (2, 3)]
TIMES = np.array([12.0, 60, 120, 300])


@functools.cache
def histories():
    """The frame `rows` of reference/from_r.R, with covariates."""
    m = frame("survival/mgus2")
    m = m.assign(ptime=m.ptime - 0.5 * ((m.pstat == 1) & (m.ptime == m.futime)), male=m.sex == "M", age=m.age - 70)
    well = m.assign(origin=1, to=np.where(m.pstat == 1, 2, 3 * m.death), entry=0, time=m.ptime)
    return pd.concat([well, m.assign(origin=2, to=3 * m.death, entry=m.ptime, time=m.futime)[m.pstat == 1]])


def illness_death(covariates=None):
    h = histories()
    return js.Data.from_transitions(
        h.id, h.origin, h.to, h.entry, h.time, censored=0, covariates=covariates and h[covariates]
    )


@functools.cache
def constant():
    return js.fit(js.MultiState(dict.fromkeys(MOVES, exponential())), illness_death())


@functools.cache
def weibulls(clock):
    return js.fit(js.MultiState(dict.fromkeys(MOVES, weibull()), clock=clock), illness_death())


def generator(rates):
    return np.array([[-rates[0] - rates[1], rates[0], rates[1]], [0, -rates[2], rates[2]], [0, 0, 0]])


def test_constant_intensities_match_msm():
    r, fit = from_r("msm"), constant()
    assert (fit.n, fit.names) == (1384, ["1->2.rate", "1->3.rate", "2->3.rate"])
    assert_allclose(fit.coef, r["rate"], rtol=1e-6)
    assert_allclose(fit.se("model"), r["se_model"], rtol=1e-5)
    assert_allclose(fit.loglik, r["loglik"], rtol=1e-10)
    assert_allclose(fit.predict("transition_probability", 60).value, r["p60"], rtol=1e-6)
    assert_allclose(fit.predict("time_in_state", 60).value, r["stay"], rtol=1e-6)


def test_constant_intensities_give_the_matrix_exponential_with_its_delta_method():
    fit, times = constant(), np.array([10, 12, 300, 5000])
    found = fit.predict("transition_probability", times, given=10)

    def exact(rates):
        return np.array([linalg.expm(generator(rates) * (t - 10)) for t in times])

    slopes = central(exact, fit.coef)
    assert_allclose(found.value, exact(fit.coef), atol=1e-9)
    assert_allclose(found.se, np.sqrt(((slopes @ fit.cov()) * slopes).sum(axis=-1)), rtol=1e-5, atol=1e-9)
    assert_allclose(found.value.sum(axis=-1), 1, atol=1e-13)
    assert ((found.lower >= 0) & (found.lower <= found.value) & (found.value <= found.upper) & (found.upper <= 1)).all()


def test_aalen_johansen_matches_survfit():
    r, found = from_r("aalen_johansen"), js.aalen_johansen(illness_death(), TIMES)
    assert_allclose([found.value, found.se], [r["probability"], r["se"]], rtol=1e-9)
    assert_allclose(js.aalen_johansen(illness_death()).value.sum(axis=1), 1)


def test_without_shared_parameters_the_joint_fit_is_the_separate_fits():
    data = illness_death(["age", "male"])
    models = dict(
        zip(
            MOVES, [js.Cox(), js.ProportionalHazards(weibull()), js.AcceleratedTime(js.families.weibull())], strict=True
        )
    )
    joint, apart = js.fit(js.MultiState(models), data), [js.fit(models[move], data.transition(*move)) for move in MOVES]
    assert_allclose(joint.coef, np.concatenate([fit.coef for fit in apart]), rtol=1e-6)
    assert_allclose(joint.se(), np.concatenate([fit.se() for fit in apart]), rtol=1e-6)
    assert_allclose(joint.loglik, sum(fit.loglik for fit in apart), rtol=1e-10)
    assert_allclose(joint.influence()[:, :2], apart[0].influence(), rtol=1e-5, atol=1e-7)
    with pytest.raises(js.ModelError, match="Cox need it in every transition"):
        joint.predict("occupation", 60, [0, 1])


def test_shared_parameters_a_reset_clock_and_the_person_as_the_unit(tmp_path):
    h, regression = histories(), js.ProportionalHazards(js.families.weibull())
    models = {(1, 2): js.families.weibull(), (1, 3): regression, (2, 3): regression}
    options = {"shared": {"age": None, "shape": MOVES[:2]}, "covariates": {(2, 3): ["age"]}, "clock": {(2, 3): "reset"}}
    fit = js.fit(js.MultiState(models, **options), illness_death(["age", "male"]))
    assert fit.names == ["1->2.scale", "1->3.scale", "1->3.male", "2->3.shape", "2->3.scale", "age", "shape"]
    assert fit.theta["2->3"]["shape"] == fit.coef[3]

    def by_person(c):
        parts, total = [(c[6], c[0], 0), (c[6], c[1], c[5] * h.age + c[2] * h.male), (c[3], c[4], c[5] * h.age)], 0
        for (origin, to), (shape, scale, eta) in zip(MOVES, parts, strict=True):
            stay = h.time - h.entry
            A = (stay / scale) ** shape * np.exp(eta)
            total += (h.origin == origin) * ((h.to == to) * np.log(shape * A / stay) - A)
        return np.bincount(h.id - 1, total)

    assert_maximum(lambda coef: by_person(coef).sum(), fit)
    scores = central(by_person, fit.coef)
    assert_allclose(fit.K, scores.T @ scores / 1384, rtol=1e-5)
    js.save(fit, tmp_path / "fit")
    assert str(js.load(tmp_path / "fit")) == str(fit)


def test_replicates_draw_people_and_predict():
    boot = assert_replicates_refit(constant())
    assert boot.data(0).cluster.max() == 1383
    draws = [linalg.expm(generator(rates) * 60)[0] for rates in boot.coef]
    assert_allclose(boot.predict("occupation", 60).se, np.std(draws, axis=0, ddof=1), rtol=1e-6)


def ill_and_ever_ill(coef, t, reset):
    def A(k, s):
        return (s / coef[2 * k + 1]) ** coef[2 * k]

    def onset(s):
        return np.exp(-A(0, s) - A(1, s)) * coef[0] * A(0, s) / s

    def still(s):
        return onset(s) * np.exp(-A(2, t - s) if reset else A(2, s) - A(2, t))

    return [integrate.quad(f, 0, t, epsabs=1e-12)[0] for f in (still, onset)]


def test_the_product_integral_is_the_convolution():
    fit = weibulls("forward")
    exact = np.array([ill_and_ever_ill(fit.coef, t, False) for t in TIMES]).T
    assert_allclose(fit.predict("occupation", TIMES).value[:, 1], exact[0], rtol=1e-7)
    assert_allclose(fit.predict("cumulative_incidence", TIMES).value[:, 1], exact[1], rtol=1e-7)
    plt.switch_backend("agg")
    lines = js.plot.occupation(fit).get_lines()
    assert_allclose(np.interp(TIMES, *lines[2].get_data()), exact[0], rtol=0.01)
    assert_allclose(np.interp(TIMES, *lines[1].get_data()), from_r("aalen_johansen")["probability"][:, 0], atol=0.01)
    plt.close("all")


@pytest.mark.usefixtures("optimised")
def test_simulation_for_a_reset_clock_agrees_with_the_convolution_and_its_errors():
    fit = weibulls("reset")

    def exact(coef):
        return np.array([ill_and_ever_ill(coef, t, True)[0] for t in TIMES])

    found, slopes = fit.predict("occupation", TIMES), central(exact, fit.coef)
    assert (abs(found.value[:, 1] - exact(fit.coef)) < 4 * np.sqrt(exact(fit.coef) / 100_000)).all()
    assert_allclose(found.se[:, 1], np.sqrt(((slopes @ fit.cov()) * slopes).sum(axis=-1)), rtol=0.15)
    assert_allclose(found.value.sum(axis=1), 1)
    stays = fit.predict("time_in_state", TIMES).value
    assert_allclose(stays.sum(axis=1), TIMES)
    assert_allclose(
        stays[-1, 1], integrate.quad(lambda t: ill_and_ever_ill(fit.coef, t, True)[0], 0, 300)[0], rtol=0.05
    )


def test_competing_risks_with_covariates():
    h = histories().query("origin == 1")
    model = js.MultiState.competing_risks(dict.fromkeys([2, 3], js.ProportionalHazards(exponential())))
    fit = js.fit(model, js.Data.from_causes(h.time, h.to, covariates=h[["male"]]))
    rates = np.array([[(own.to == cause).sum() / own.time.sum() for cause in (2, 3)] for _, own in h.groupby("male")])
    total = rates.sum(axis=1, keepdims=True)
    found = fit.predict("cumulative_incidence", 120, {"male": [0, 1]})
    assert_allclose(found.value[:, 1:], rates / total * -np.expm1(-120 * total), rtol=1e-7)
    pooled = fit.predict("cumulative_incidence", 120, {"male": [0, 1]}, average=[1, 3])
    assert_allclose(pooled.value, np.average(found.value, axis=0, weights=[1, 3]), rtol=1e-7)


def test_recurrent_events_on_either_clock():
    gaps = np.random.default_rng(0).weibull(1.5, (50, 4))
    time, person, event = gaps.cumsum(axis=1).ravel(), np.repeat(np.arange(50), 4), np.arange(200) % 4 < 3
    entry, middle = time - gaps.ravel(), time - gaps.ravel() / 3
    entry[::4] = 0
    # Each row is split in two, and the halves are far apart in the data.
    data = js.Data(
        np.append(middle, time), np.append(0 * event, event), entry=np.append(entry, middle), cluster=np.tile(person, 2)
    )
    renewal = js.fit(js.MultiState.recurrent(weibull(), clock="reset"), data)
    assert_same_fit(renewal, js.fit(weibull(), js.Data(gaps.ravel(), event, cluster=person)))
    poisson = js.fit(js.MultiState.recurrent(weibull()), data)
    mean = (np.array([[0.5], [6]]) / poisson.coef[1]) ** poisson.coef[0]
    assert_allclose(poisson.predict("expected_events", [0.5, 6]).value, mean, rtol=1e-7)
    assert_allclose(poisson.predict("cumulative_incidence", [0.5, 6]).value, -np.expm1(-mean), rtol=1e-7)


def test_the_pure_log_likelihood_takes_histories(float64):
    fit = weibulls("reset")
    assert_allclose(js.log_likelihood(fit.model, fit.theta, fit.data, fit.grid), fit.loglik, rtol=1e-9)


ROWS = {
    "id": ["a", "a", "b", "c"],
    "origin": [1, 2, 1, 1],
    "to": [2, 3, 3, None],
    "entry": [0, 2, 0, 0],
    "time": [2, 5, 3, 4],
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"entry": [0, 1, 0, 0]}, "overlap in time, for id 'a'"),
        ({"origin": [1, 1, 1, 1]}, "another state .* for id 'a'"),
        ({"to": [2, 1, 3, None]}, "from 2 to 1, which the model lacks, for id 'a'"),
        ({"to": [2, 3, 3, 0]}, "for id 'c'.* censored="),
        ({"origin": [1, 2, 3, 1], "to": [2, 3, 1, None]}, "out of 3, which is absorbing in the model, for id 'b'"),
        ({"origin": [1, 2, 1, 7]}, "state 7, which the model lacks, for id 'c'"),
        ({"to": [2, None, 3, None]}, "2->3 is never observed"),
    ],
)
def test_bad_histories_are_named_with_their_ids(change, message):
    with pytest.raises(js.DataError, match=message):
        js.fit(js.MultiState(dict.fromkeys(MOVES, exponential())), js.Data.from_transitions(**ROWS | change))


def test_what_does_not_suit_histories_is_refused():
    model, data = js.MultiState(dict.fromkeys(MOVES, exponential())), js.Data.from_transitions(**ROWS)
    for call, message in [
        (lambda: js.fit(exponential(), data), "Fit a MultiState"),
        (lambda: js.fit(model, js.Data([1, 2])), "from_transitions"),
        (lambda: js.fit(js.MultiState(model.transitions, shared="scale"), data), "cannot be shared"),
        (lambda: js.MultiState(model.transitions, clock={(3, 1): "reset"}), "the transitions are"),
        (
            lambda: js.fit(
                js.MultiState(dict.fromkeys(MOVES, js.families.piecewise()), shared="rate"), illness_death()
            ),
            "Give the family the times",
        ),
        (lambda: js.aalen_johansen(data, states=[1, 2, 4]), "no state 4"),
        (lambda: js.kaplan_meier(data), "aalen_johansen"),
        (lambda: constant().predict("survival", 1), "occupation"),
        (lambda: constant().predict("occupation", 1, origin=9), "no state 9"),
        (constant().residuals, "one transition at a time"),
        (lambda: js.bootstrap(constant(), scheme="parametric"), "nonparametric"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:2 independent units")
def test_a_reset_clock_keeps_a_time_on_a_break_and_forgets_no_move():
    rows = {"entry": [0, 0.1, 0.4, 0, 0.2, 0.6], "cluster": [1, 1, 1, 2, 2, 2]}
    time, event = [0.1, 0.4, 0.9, 0.2, 0.6, 1.2], [1, 1, 0, 1, 1, 1]
    for unit in (1, 1 / 365.25):
        model = js.MultiState.recurrent(js.families.piecewise([0.3 * unit]), clock="reset")
        scaled = rows | {"entry": np.multiply(rows["entry"], unit)}
        assert_allclose(
            js.fit(model, js.Data(np.multiply(time, unit), event, **scaled)).coef * unit, [3 / 1.5, 2 / 0.6]
        )
    model = js.MultiState.recurrent(js.families.piecewise([0.3]), clock="reset")
    assert_allclose(js.fit(model, js.Data(time, event, weights=[1, 0, 1, 1, 1, 1], **rows)).coef, [2 / 1.2, 2 / 0.6])
    with pytest.raises(js.DataError, match="lost its start"):
        js.fit(model, js.Data(time, [1, 1, 0, 0, 1, 1], weights=[1, 0, 1, 1, 1, 1], **rows))
