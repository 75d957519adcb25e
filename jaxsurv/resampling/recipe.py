"""The options of `bootstrap` as the user gave them, checked; and the scheme that they make."""

import dataclasses

from jaxsurv.errors import one_of, whole_number
from jaxsurv.inference.fitted import Fitted
from jaxsurv.resampling.replicates import Replicates
from jaxsurv.resampling.weights import nonparametric

SCHEMES = ("nonparametric",)


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """See `bootstrap`."""

    scheme: str
    seed: int
    batch: int | None = None

    def __post_init__(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**64 - 1))
        if self.batch is not None:
            object.__setattr__(self, "batch", whole_number("batch", self.batch, 1))

    def replicates(self, fit: Fitted) -> Replicates:
        """Of this fit."""
        return Replicates(fit, nonparametric(fit._estimate.problem.rows.units, None), self.seed, self.batch)
