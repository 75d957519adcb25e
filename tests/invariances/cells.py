"""Running one row of the table: a form on a kind of data, under each change."""

import contextlib
import re
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np

import jaxsurv as js
from invariances.changes import CHANGES, Case
from invariances.forms import FORMS
from invariances.kinds import KINDS, OUTCOMES, as_data
from invariances.refusals import listed_refusal

ROWS = [
    (form, kind)
    for form in FORMS
    for kind in KINDS
    if FORMS[form].outcome == "lifetime" or not KINDS[kind].only_lifetimes
]
# Fits end within about 1e-7 standard errors of the maximum.
TOLERANCE = 1e-5
# The printed figures have four digits, of which the last may round either way.
PRINTED_TOLERANCE = 2e-3
TIMES = np.array([2.0, 5.0])
ERRORS = ("robust", "corrected", "model", "expected")
REFUSED = (js.DataError, js.ModelError)
NUMBER = re.compile(r"(?<![\w\[>])-?\d+\.?\d*(?:e[-+]?\d+)?")


def generator(*names):
    return np.random.default_rng(zlib.crc32(" ".join(names).encode()))


@contextlib.contextmanager
def _strictly():
    """A warning, such as that a fit has not converged, fails the cell."""
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The robust interval for")
        yield


def _fit(form, kind, case):
    data = as_data(case.rows)
    data = kind.finish(data.split(case.cuts) if case.cuts else data)
    model = form.model(case.writing)
    horizon = None if form.time_weight is None else form.horizon * case.writing.unit
    fit = js.fit(model, data, time_weight=form.time_weight, horizon=horizon)
    if not case.is_saved:
        return fit
    with tempfile.TemporaryDirectory() as folder:
        js.save(fit, Path(folder) / "fit.npz")
        return js.load(Path(folder) / "fit.npz", None if "built-in" in form.tags else model)


def _predictions(fit, form, case):
    quantity = "occupation" if form.outcome in ("causes", "histories") else "survival"
    if form.outcome == "recurrences" and isinstance(fit.model, js.MultiState):
        quantity = "expected_events"
    times = TIMES * case.writing.unit
    person = {"x": 5 + case.shift, "g": 1.0} | {role: 0 for role in ("strata", "offset") if role in case.rows}
    options = {"paths": 500} if "simulated" in form.tags else {}
    curves = {
        f"{kind} prediction": fit.predict(quantity, times, person, kind=kind, **options)
        for kind in ("robust", "corrected", "model")
    }
    curves["average"] = fit.predict(quantity, times, average=True, **options)
    return {name: np.array([own.value, own.se, own.lower, own.upper]) for name, own in curves.items()}


def _figures(form, kind, case):
    """All that is compared, by name. A figure of the parameters is a dict by their names, and a refusal its message."""
    try:
        fit = _fit(form, kind, case)
    except (*REFUSED, js.ConvergenceWarning) as refusal:
        return {"fit": str(refusal)}
    figures = {"fit": dict(zip(fit.names, fit.coef, strict=True)), "n": fit.n, "loglik": fit.loglik}
    for errors in ERRORS:
        try:
            figures[f"{errors} errors"] = dict(zip(fit.names, fit.se(errors), strict=True))
            figures[f"{errors} intervals"] = dict(zip(fit.names, fit.interval(kind=errors), strict=True))
        except REFUSED as refusal:
            figures[f"{errors} errors"] = str(refusal)
    # From the bottom up, so that a parameter's own line wins over a note that starts with its name.
    lines = [line.split(maxsplit=1) for line in reversed(str(fit).splitlines()) if " " in line]
    figures["printed"] = {name: [*map(float, NUMBER.findall(rest))] for name, rest in lines if name in fit.names}
    assert len(figures["printed"]) == len(fit.names)
    return figures | _predictions(fit, form, case)


def _kept(figure, change):
    """The numbers of a figure that the change must leave alone."""
    if not isinstance(figure, dict):
        return np.ravel(figure)
    names = sorted(name for name in figure if name.split(".")[-1].split("[")[0] not in change.moves)
    return np.hstack([figure[name] for name in names])


def _fault(name, found, expected, change, tags):
    """What is wrong with one figure, or None."""
    words = listed_refusal(name, tags)
    messages = [figure for figure in (found, expected) if isinstance(figure, str)]
    if words is not None:
        is_refused = len(messages) == 2 and all(words in message for message in messages)
        return None if is_refused else f"is not refused as listed: {messages}"
    if messages:
        return f"is refused, which is not listed: {messages[0]}"
    found = _kept(found, change)
    expected = _kept(expected, change)
    if found.shape != expected.shape:
        return f"has {found.size} numbers for {expected.size}"
    tolerance = PRINTED_TOLERANCE if name == "printed" else TOLERANCE
    # A limit or an estimate may lie near 0 by chance, so numbers below 0.01 count as 0.01.
    miss = (abs(found - expected) / np.maximum(abs(expected), 0.01)).max()
    return None if miss <= tolerance else f"differs by {miss:.1e}"


def run_row(form_name, kind_name, changes=tuple(CHANGES)):
    """For each change that applies: "holds", "refused", or else what went wrong."""
    form = FORMS[form_name]
    kind = KINDS[kind_name]
    tags = {form.outcome, *form.tags.split(), *kind.tags.split()}
    rng = generator(form.outcome, kind_name)
    original = Case(kind.rows(OUTCOMES[form.outcome](rng), rng).reset_index(drop=True))
    figures = {}
    verdicts = {}
    for name in changes:
        change = CHANGES[name]
        if tags.intersection(change.unless):
            continue
        pair = change.pair(original, generator(name))
        try:
            with _strictly():
                figures |= {case: _figures(form, kind, case) for case in pair if case not in figures}
        except (Warning, *REFUSED) as trouble:
            verdicts[name] = f"{type(trouble).__name__}: {trouble}"
            continue
        expected, found = (figures[case] for case in pair)
        compared = [own for own in found if own in expected and own not in change.alters]
        faults = [
            f"{own} {fault}" for own in compared if (fault := _fault(own, found[own], expected[own], change, tags))
        ]
        verdicts[name] = "; ".join(faults) or ("refused" if len(found) == 1 else "holds")
    return verdicts
