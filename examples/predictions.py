"""Who gains from hormone therapy, and by how much? Compare models, check the best, predict, and draw it."""

import matplotlib.pyplot as plt
import numpy as np

import jaxsurv as js

trial = js.datasets.gbsg()
trial["years"] = trial["rfstime"] / 365.25
data = js.Data.from_frame(trial, time="years", event="status", covariates="hormon + np.log(nodes) + C(grade)")

fits = {
    "Weibull": js.fit(js.ProportionalHazards(js.families.weibull()), data),
    "Spline": js.fit(js.ProportionalHazards(js.families.spline()), data),
}
print(js.compare(fits), end="\n\n")
for name, fit in fits.items():
    print(f"{name}: goodness of fit p = {fit.goodness_of_fit().p:.2g}")

# Everyone as if treated, against everyone as if untreated.
fit = fits["Spline"]
treated, untreated = (trial | {"hormon": np.full(len(data), value)} for value in (1, 0))
gain = fit.predict("survival", [2, 5], treated, versus=untreated, average=True)
print("\nGain in the chance of being free of recurrence:", gain, sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
js.plot.survival(fit, ax=left, label="Spline hazard, 95% band")
js.plot.forest(fit, ax=right)
left.set(xlabel="Years since surgery", ylabel="Alive without recurrence")
figure.savefig("predictions.png", dpi=110)
