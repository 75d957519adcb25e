"""The way in: from a fit and a question to a request, and to an answer by the delta method."""

from jaxsurv.inference.fitted import Fitted
from jaxsurv.models.cox import Cox
from jaxsurv.models.multistate import MultiState
from jaxsurv.prediction.histories import history_request
from jaxsurv.prediction.lifetime import lifetime_request, step_quantiles
from jaxsurv.prediction.question import Question
from jaxsurv.prediction.request import Request
from jaxsurv.support.derived import Derived, critical_value


def request_for(fit: Fitted, question: Question) -> Request:
    """What is to be computed."""
    fit.require_errors("predict")
    if isinstance(fit.model, MultiState):
        return history_request(fit, fit.model, question)
    if question.origin is not None or question.paths is not None:
        raise ValueError("origin and paths are for a MultiState. Leave them out.")
    return lifetime_request(fit, question)


def predict(fit: Fitted, question: Question, level: float, kind: str) -> Derived:
    """See `Fit.predict`."""
    fit.require_errors("predict")
    critical_value(level), fit.free_cov(kind)
    if question.quantity == "quantile" and isinstance(fit.model, Cox):
        return step_quantiles(fit, question, level, kind)
    return request_for(fit, question).by_delta_method(level, kind)
