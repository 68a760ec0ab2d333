"""Trials for the tests. The simulated ones share a shape, and so a compilation."""

import numpy as np
import pandas as pd

# Hommel et al. (1986): systolic blood pressure before and after one week.
CAPTOPRIL = pd.DataFrame(
    {
        "before": [147, 129, 158, 164, 134, 155, 151, 141, 153, 133, 129, 152, 161, 154, 141, 156],
        "y": [137, 120, 141, 137, 140, 144, 134, 123, 142, 139, 134, 136, 151, 147, 137, 149],
        "arm": ["Drug"] * 9 + ["Placebo"] * 7,
    }
)
ARMS = {"arm": "arm", "standard": "Placebo"}
TERMS = "C(site) + age"


def simulated(seed, n=200):
    rng = np.random.default_rng(seed)
    site = rng.choice([1, 2, 3], n)
    age = rng.normal(60, 8, n)
    treated = rng.random(n) < 0.4
    level = 0.05 * (age - 60) + 0.4 * (site == 2) - 0.8 * treated
    return pd.DataFrame(
        {
            "site": site,
            "age": age,
            "treated": treated * 1.0,
            "arm": np.where(treated, "Drug", "Placebo"),
            "y": 100 + 5 * level + rng.normal(0, 4, n),
            "event": (rng.random(n) < 1 / (1 + np.exp(-level))) * 1,
        }
    )
