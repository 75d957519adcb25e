"""Right truncation, against a likelihood that is written out."""

import jax
import numpy as np
import pytest
from helpers import assert_maximum, central, weibull
from numpy.testing import assert_allclose
from scipy import stats

import jaxsurv as js


def columns(case):
    rng = np.random.default_rng(0)
    z = rng.normal(size=500)
    life, limit = 3 * rng.weibull(1.6, 500) * np.exp(0.3 * z), np.where(z > 1.5, np.inf, rng.uniform(1, 9, 500))
    life, limit, z = (column[life < limit] for column in (life, limit, z))
    place, found = np.arange(len(z)), {"time": life, "covariates": z, "truncation": limit}
    if case != "alone":
        found |= {
            "entry": life * (place % 3) / 5,
            "event": place % 4 > 0,
            "time": np.where(place % 4, life, 0.8 * life),
        }
    if case == "intervals":
        found["upper"] = found["time"] * (1 + (place % 5) / 4)
    return found


@pytest.mark.parametrize("case", ["alone", "delayed", "intervals"])
@pytest.mark.parametrize("form", ["proportional", "accelerated", "linked"])
def test_the_likelihood(case, form):
    own = columns(case)
    data, (time, z, limit) = js.Data(**own), (own[name] for name in ("time", "covariates", "truncation"))
    upper = np.minimum(np.where(own.get("event", True), own.get("upper", time), np.inf), limit)
    models = {"proportional": js.ProportionalHazards(weibull()), "accelerated": js.AcceleratedTime(weibull())}
    fit = js.fit(models.get(form, js.Regression(js.families.weibull(), {"scale": "z0"})), data)

    def each(c):
        law = stats.weibull_min(c[0], scale=c[1] * np.exp(c[2] * z / (-c[0] if form == "proportional" else 1)))
        seen = np.where(upper > time, law.sf(time) - law.sf(upper), law.pdf(time))
        return np.log(seen / (law.sf(own.get("entry", 0)) - law.sf(limit)))

    assert_maximum(lambda c: each(c).sum(), fit)
    assert_allclose(fit.influence() / fit.n, central(each, fit.coef) @ fit.cov("model"), atol=1e-7)
    if (case, form) == ("intervals", "proportional"):
        boot = js.bootstrap(fit, 4)
        assert_allclose(boot.coef[3], js.fit(fit.model, boot.data(3)).coef, rtol=1e-6)
        with jax.enable_x64(True):
            assert_allclose(js.solve(fit.model, data, fit.grid).se(), fit.se(), rtol=1e-6)


def test_saving_and_what_is_refused(tmp_path):
    data = js.Data.from_frame(columns("alone"), time="time", truncation="truncation", covariates="covariates")
    js.save(fit := js.fit(js.ProportionalHazards(js.families.weibull()), data), tmp_path / "fit.npz")
    assert_allclose(js.load(tmp_path / "fit.npz").se(), fit.se())
    for call in (lambda: js.fit(js.Cox(), data), lambda: js.kaplan_meier(data), fit.residuals):
        with pytest.raises(ValueError, match="right truncation leaves"):
            call()
    with pytest.raises(js.DataError, match="different data"):
        js.compare(fit, js.fit(fit.model, data.unchecked(truncation=None)))
    for event, limit in ((1, 1.9), (0, 2)):
        with pytest.raises(js.DataError, match="leaves no time for the event"):
            js.Data([2], event, truncation=limit)
    assert js.Data([2], truncation=2).truncation == 2
