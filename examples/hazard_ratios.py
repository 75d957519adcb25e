"""From a data frame to a table of hazard ratios, and the patients who move it most."""

import numpy as np
import pandas as pd

import jaxsurv as js

trial = pd.DataFrame(js.datasets.gbsg())
data = js.Data.from_frame(trial, time="rfstime", event="status", covariates="hormon + age + C(grade) + nodes")
fit = js.fit(js.Cox(), data)
print(fit, end="\n\n")

# Sphered influence values have unit covariance, so their length compares patients across all coefficients.
trial["influence"] = np.linalg.norm(fit.influence(sphered=True), axis=1)
trial["shift in nodes"] = fit.influence()[:, fit.names.index("nodes")] / fit.n
print("The most influential patients")
print(trial.nlargest(5, "influence")[["age", "grade", "nodes", "rfstime", "status", "influence", "shift in nodes"]])
