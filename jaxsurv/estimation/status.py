"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """How a fit ended. Compiled code returns these as integers, and 0 alone means success."""

    CONVERGED = 0
    AT_BOUND = 1
    AT_INFINITY = 2
    UNIDENTIFIED = 3
    OUT_OF_STEPS = 4
    STALLED = 5
    NOT_FINITE = 6
    NOT_SMOOTH = 7
    GRID_TOO_COARSE = 8
    OUTSIDE_GRID = 9
    NO_EVENTS = 10
    INVALID_DATA = 11

    @property
    def message(self) -> str:
        """The cause and the remedy, in general terms."""
        return _MESSAGES[self]


RUNNING = -1

_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.AT_BOUND: "The likelihood is highest at a bound. Hold the parameter there with fixed=, or use a simpler "
    "model.",
    Status.AT_INFINITY: "The search found no finite maximum. Try a start on the scale of your times, or use a "
    "simpler model, more data or a penalty.",
    Status.UNIDENTIFIED: "The data cannot determine every parameter. Remove one, or hold it with fixed=.",
    Status.OUT_OF_STEPS: "The solver ran out of steps. Start closer to the maximum, or raise max_steps.",
    Status.STALLED: "No step raises the likelihood, though it is not at a smooth maximum. Keep the hazard "
    "positive with positive= or bounds=, and avoid kinks in the parameters.",
    Status.NOT_FINITE: "The log-likelihood or a derivative is not finite. Start where the hazard is positive "
    "at all times at risk, and check that no branch of a jnp.where is NaN.",
    Status.NOT_SMOOTH: "Such a model is not regular: derivatives cannot find its maximum, and the estimate of that "
    "time has no standard error or Wald interval. Hold the time with fixed= and compare fits, or smooth the hazard "
    "there with a sigmoid.",
    Status.GRID_TOO_COARSE: "The grid cannot integrate this hazard accurately. Declare its breaks, give or "
    "check its cumulative, or pass solve a grid with more panels.",
    Status.OUTSIDE_GRID: "Some times lie outside the grid. Make one that covers them, with Grid.between.",
    Status.NO_EVENTS: "There are no events, so no hazard can be estimated.",
    Status.INVALID_DATA: "The data hold values that Data would refuse. Make the Data outside jit to see which.",
}
