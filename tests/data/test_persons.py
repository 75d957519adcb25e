"""Whose each row is: stated by `id`, known from the clusters, or not known at all."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_replicates_refit, assert_same_fit, competing, frame, weibull
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxsurv as js

MODEL = js.ProportionalHazards(js.families.weibull())
CUTS = [2, 3, 5]


def relatives(n=160):
    """Families of four on a scale of whole years, so that one often enters as another leaves."""
    rng = np.random.default_rng(3)
    family = np.arange(n) // 4
    z = rng.normal(size=n)
    entry = rng.choice([0.0, 0.0, 2.0, 3.0], n)
    risk = rng.gamma(1.5, 1 / 1.5, n // 4)[family] * np.exp(0.5 * z) / 8
    life = np.ceil((entry**1.5 + rng.exponential(size=n) / risk) ** (1 / 1.5))
    end = entry + rng.integers(1, 9, n)
    columns = {"entry": entry, "time": np.minimum(life, end), "event": life <= end, "z": z, "family": family}
    return pd.DataFrame(columns | {"person": np.arange(n)})


def start_stop(people):
    """The same people cut by hand, in a shuffled order."""
    pieces = [
        people.assign(
            entry=people.entry.clip(a), time=people.time.clip(None, b), event=people.event & (people.time <= b)
        )
        for a, b in zip([0, *CUTS], [*CUTS, np.inf], strict=True)
    ]
    return pd.concat(pieces).query("time > entry").sample(frac=1, random_state=0)


def read(rows, **roles):
    return js.Data.from_frame(rows, time="time", event="event", entry="entry", covariates="z", **roles)


def censoring_curve(people, at):
    """Ĝ, with events before censorings."""
    factors = []
    for time in range(1, at + 1):
        exposed = (people.entry < time) & (people.time >= time) & ~(people.event & (people.time == time))
        factors.append(1 - (exposed & (people.time == time)).sum() / exposed.sum())
    return np.prod(factors)


PEOPLE = relatives()
WHOLE = read(PEOPLE, id="person", cluster="family")
BY_HAND = read(start_stop(PEOPLE), id="person", cluster="family")


def test_the_person_is_the_unit_unless_there_are_clusters():
    rows = start_stop(PEOPLE)
    assert_same_fit(js.fit(MODEL, read(rows, id="person")), js.fit(MODEL, read(PEOPLE)))
    assert js.fit(MODEL, BY_HAND).n == 40
    assert_array_equal(BY_HAND.id_labels[BY_HAND.id], rows.person)
    late = BY_HAND[BY_HAND.entry > 2].with_covariates({"one": np.ones((BY_HAND.entry > 2).sum())})
    assert_array_equal(late.id_labels[late.id], rows.person[rows.entry > 2])


def test_a_person_has_one_cluster_and_one_row_at_a_time(float64):
    with pytest.raises(js.DataError, match="two clusters, for id 'b'"):
        js.Data([1, 1, 2], entry=[0, 0, 1], id=["a", "b", "b"], cluster=[1, 1, 2])
    with pytest.raises(js.DataError, match="overlap in time, for id 'b'"):
        js.Data([1, 1, 2], id=["a", "b", "b"])

    def status(cluster):
        data = js.Data([1, 1.5, 2], [1, 0, 1], entry=[0, 0, 1.5], id=[0, 1, 1], cluster=cluster)
        return js.solve(js.families.exponential(), data, js.Grid.between(0, 3)).status

    found = jax.jit(jax.vmap(status))(np.array([[0, 1, 1], [0, 1, 2]]))
    assert found.tolist() == [js.Status.CONVERGED, js.Status.INVALID_DATA]


@pytest.mark.parametrize("data", [WHOLE, BY_HAND, WHOLE.split(CUTS), read(start_stop(PEOPLE), cluster="person")])
def test_curves_and_averages_count_people(data):
    assert_allclose(js.kaplan_meier(data, 6, of="censoring").value, censoring_curve(PEOPLE, 6))
    assert str(js.kaplan_meier(data)).split()[7] == "160"
    assert js.log_rank(data, data.covariates[:, 0] > 0).details["n"].sum() == 160
    fit = js.fit(js.Cox(), data)
    assert_allclose(fit.predict("survival", 4, average=True).value, fit.predict("survival", 4, PEOPLE).value.mean())


def test_someone_who_changes_group_counts_in_both():
    heart = frame("survival/heart")
    data = js.Data(heart.stop, heart.event, entry=heart.start, cluster=heart.id, strata=heart.transplant)
    assert [line.split()[1] for line in str(js.kaplan_meier(data)).splitlines()[-2:]] == ["103", "69"]


def test_a_relative_who_enters_as_another_leaves_is_a_delayed_entry(float64):
    lives = js.fit(js.Frailty(MODEL, continued=False), unnamed := read(PEOPLE, cluster="family"))
    assert_same_fit(js.fit(js.Frailty(MODEL, continued=False), unnamed.split(CUTS)), lives)
    assert_same_fit(js.fit(js.Frailty(MODEL), BY_HAND), lives)
    traced = jax.jit(lambda data: js.log_likelihood(js.Frailty(MODEL), lives.theta, data, js.Grid.between(0, 12)))
    assert_allclose(traced(BY_HAND), lives.loglik)


def test_a_gap_in_one_life_is_no_second_life():
    rows = start_stop(PEOPLE.query("entry == 0")).query("entry != 2")
    fit = js.fit(js.Frailty(MODEL), data := read(rows, id="person", cluster="family"))
    assert_same_fit(fit, js.fit(js.Frailty(js.MultiState.recurrent(MODEL)), data))


def test_a_piece_whose_start_is_left_out_is_a_delayed_entry():
    survivors = PEOPLE.query("time > 3").assign(entry=3)
    rows = WHOLE.split(CUTS)
    found = js.log_likelihood(
        js.Frailty(MODEL), theta := js.Frailty(MODEL).start(rows), rows[rows.entry >= 3], grid := js.Grid.between(0, 12)
    )
    expected = js.log_likelihood(js.Frailty(MODEL, continued=False), theta, read(survivors, cluster="family"), grid)
    assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "question",
    [
        lambda data: js.kaplan_meier(data, of="censoring"),
        lambda data: str(js.kaplan_meier(data)),
        lambda data: js.fit(js.Cox(), data).predict("survival", 4, average=True),
        lambda data: js.fit(js.Cox(), data, time_weight=js.time_weights.inverse_censoring(), horizon=5),
        lambda data: js.fit(js.Frailty(MODEL), data),
    ],
)
def test_what_cannot_be_known_is_said(question):
    with pytest.warns(UserWarning, match="clusters hold several people.*id="):
        question(read(PEOPLE, cluster="family"))


def test_two_copies_of_a_person_are_two_people():
    boot = assert_replicates_refit(js.fit(js.Frailty(MODEL), BY_HAND), 4)
    again = boot.data(0)
    checked = js.Data(again.time, again.event, entry=again.entry, id=again.id, cluster=again.cluster)
    assert len(checked.id_labels) == 160


def test_people_are_saved_and_pass_through_jit(tmp_path, float64):
    expected = censoring_curve(PEOPLE, 6)
    named = read(start_stop(PEOPLE).assign(person=lambda rows: "p" + rows.person.astype(str)), id="person")
    js.save(js.fit(js.Cox(), named), tmp_path / "fit.npz")
    loaded = js.load(tmp_path / "fit.npz").data
    assert_array_equal(loaded.id_labels, named.id_labels)
    assert not loaded.is_clustered
    assert_allclose(js.kaplan_meier(jax.jit(lambda data: data)(BY_HAND), 6, of="censoring").value, expected)


def calibration(fit):
    ax = js.plot.calibration(fit.data, fit.predict("survival", 4, fit.data), 4, ax=Figure().subplots())
    return ax.lines[1].get_data()


def test_pieces_are_put_together_where_whole_lives_are_needed():
    whole = read(PEOPLE.assign(entry=0))
    fits = [js.fit(MODEL, data) for data in (whole.split(CUTS), whole)]

    def assert_alike(figure):
        assert_allclose(*map(figure, fits), rtol=1e-6)

    assert_alike(lambda fit: fit.se("expected"))
    assert_alike(lambda fit: js.bootstrap(fit, 3, scheme="parametric", covariates="resampled").coef)
    assert_alike(lambda fit: js.brier_score(fit.data, fit.predict("survival", [3, 4], fit.data), [3, 4]).se)
    assert_alike(lambda fit: js.log_rank(fit.data, fit.data.covariates[:, 0] > 0).statistic)
    assert_alike(lambda fit: js.nelson_aalen(fit.data, 4).se)
    assert_alike(lambda fit: fit.test_proportional_hazards("rank").statistic)
    assert_alike(calibration)
    risks = competing(covariates="male")
    assert_allclose(*(js.gray_test(own, own.covariates[:, 0], 1).statistic for own in (risks, risks.split([50]))))
    changing = fits[0].data.with_covariates({"late": fits[0].data.entry * fits[0].data.covariates[:, 0]})
    with pytest.raises(js.ModelError, match="would have gone on"):
        js.fit(MODEL, changing).se("expected")
    with pytest.raises(js.ModelError, match="covariates that change"):
        js.bootstrap(js.fit(MODEL, changing), 3, scheme="parametric")


def test_histories_in_centres():
    cgd = frame("survival/cgd")
    columns = {"entry": cgd.tstart, "id": cgd.id}
    model = js.MultiState.recurrent(weibull(), clock="reset")
    in_centres = js.fit(model, js.Data(cgd.tstop, cgd.status, **columns, cluster=cgd.center).split([50, 200]))
    assert_same_fit(in_centres, js.fit(weibull(), js.Data(cgd.tstop - cgd.tstart, cgd.status, cluster=cgd.center)))
    moves = js.Data.from_transitions(
        cgd.id, 0 * cgd.id, 0 * cgd.id, cgd.tstart, cgd.tstop, event=cgd.status, cluster=cgd.center
    )
    assert_same_fit(js.fit(js.MultiState({(0, 0): weibull()}, clock="reset"), moves), in_centres)
    first = cgd.query("enum == 1")
    risks = js.Data.from_causes(first.tstop, first.status, cluster=first.center)
    assert len(np.unique(risks.id)) == len(first)


def test_the_long_format_counts_the_rows_of_its_frame():
    stays = pd.DataFrame({"id": range(4), "from": 1, "Tstart": 0, "Tstop": [1, 2, 3, 4], "age": [50, 60, None, 70]})
    long = stays.merge(pd.DataFrame({"to": [2, 3]}), how="cross").assign(status=[0, 0, 0, 1, 1, 0, 0, 1], centre=7)
    with pytest.raises(js.DataError, match="rows 4, 5"):
        js.Data.from_long(long, covariates="age")
    with pytest.raises(js.DataError, match="rows 6, 7"):
        js.Data.from_long(long.assign(Tstart=5 * (long.id == 3)))
    data = js.Data.from_long(long, covariates="age", missing="drop", cluster="centre")
    assert data.frame_rows.tolist() == [0, 3, 7]
    assert (data.id_labels.tolist(), data.cluster_labels.tolist()) == ([0, 1, 3], [7])
