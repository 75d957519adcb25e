"""Every refusal in the table. One that is not listed fails its cell, as does one that is listed and does not come."""

from typing import NamedTuple


class Refusal(NamedTuple):
    """What is refused where the form and the kind have all these tags between them, and words of the message."""

    what: str
    tags: str
    words: str


# The first that applies counts. A form also has its outcome as a tag.
REFUSALS = [
    *(
        Refusal("fit", f"{outcome} {column}", words)
        for outcome in ("causes", "histories", "recurrences")
        for column, words in (("truncated", "no meaning for a history"), ("indirect", "needs exact times"))
    ),
    Refusal("fit", "time-weight intervals", "horizon lies inside the interval"),
    Refusal("fit", "cox indirect", "partial likelihood"),
    Refusal("fit", "frailty indirect", "frailty is integrated out of exact"),
    Refusal("fit", "time-weight indirect", "time weight needs"),
    # In one of these small strata a hazard that starts at the first event fits better than any bend.
    Refusal("fit", "bend strata", "runs to infinity"),
    Refusal("fit", "frailty uneven", "give its rows one weight"),
    *(
        Refusal("expected errors", tag, "expected information needs")
        for tag in ("causes", "histories", "recurrences", "cox", "frailty", "time-weight", "indirect")
    ),
    Refusal("expected errors", "changing", "how start-stop rows would have gone on"),
]


def listed_refusal(what, tags):
    """The words of the refusal that is expected, or None."""
    return next((own.words for own in REFUSALS if own.what == what and set(own.tags.split()) <= tags), None)
