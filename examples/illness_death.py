"""From monoclonal gammopathy to malignancy and death, in 1,384 Mayo Clinic patients: one hazard for three moves."""

import jax.numpy as jnp
import numpy as np

import jaxsurv as js


def hazard(s, theta):
    """An early excess that fades over about a year, on top of a risk that changes steadily."""
    return theta["rate"] * (1 + theta["excess"] * jnp.exp(-s)) * jnp.exp(theta["slope"] * s)


patients = js.datasets.mgus2()
ill, died, last = patients["pstat"] == 1, patients["death"] == 1, patients["futime"] / 12
# A progression in the month of the last contact is put half a month earlier.
onset = np.where(ill, np.minimum(patients["ptime"] / 12, last - 1 / 24), last)
data = js.Data.from_transitions(
    id=np.append(patients["id"], patients["id"][ill]),
    origin=["MGUS"] * len(ill) + ["malignancy"] * ill.sum(),
    to=np.append(np.where(ill, "malignancy", np.where(died, "dead", None)), np.where(died[ill], "dead", None)),
    entry=np.append(np.zeros(len(ill)), onset[ill]),
    time=np.append(onset, last[ill]),
)

each = js.Hazard(hazard, {"rate": 0.05, "excess": 0.5, "slope": 0.0}, positive=("rate",), bounds={"excess": (-1, None)})
moves = [("MGUS", "malignancy"), ("MGUS", "dead"), ("malignancy", "dead")]
fit = js.fit(js.MultiState(dict.fromkeys(moves, each), shared="excess"), data)
boot = js.bootstrap(fit, 500)
print(boot, "\nYears in each state, out of the first 20:", boot.predict("time_in_state", 20), sep="\n")

ax = js.plot.occupation(boot)
ax.set_xlabel("Years since diagnosis")
ax.figure.savefig("illness_death.png", dpi=110)
