"""`jaxtrials analyze --model poisson-rate`, as a statsmodels user would write it."""

import json
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm

frame = pd.read_csv(sys.argv[1]).dropna()
standard, new = frame[frame.x <= 0.5], frame[frame.x > 0.5]
model = sm.GLM(
    standard.y, sm.add_constant(standard.x), sm.families.Poisson(), exposure=standard.exposure
)
fit = model.fit(cov_type="HC0")
mean = fit.predict(sm.add_constant(new.x), exposure=new.exposure)
effect, slope = new.y.sum() / mean.sum(), np.array([1, mean @ new.x / mean.sum()])
variance = (
    np.sum((new.y - effect * mean) ** 2) / new.y.sum() ** 2 + slope @ fit.cov_params() @ slope
)
print(json.dumps({"effect": effect, "se": effect * variance**0.5}))
