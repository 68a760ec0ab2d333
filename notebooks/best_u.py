# %% [markdown]
# # A searched u against the exact optimum
#
# Every u with u(0) = 0 gives a consistent u,v estimate, but their variances differ. Here the
# outcome is three times as noisy as the baseline, which the default u does not expect. We search
# on simulated patients, and compare what is found with the exact optimum.

# %%
import jax
import matplotlib.pyplot as plt
from scipy.stats import norm

import jaxtrials as jt

rule = jt.above(1)


def simulate(key):
    level, noise, later_noise = jax.random.normal(key, (3, 30_000))
    x = 2 * level + noise
    y = 2 * level + 3 * later_noise - 3 * rule.treats(x)
    return jt.Trial(x=x, y=y, allocation=rule)


search = jt.search_u(jt.NormalUV(u=jt.u.Spline()), simulate, key=jax.random.key(0))
print(search)

# %% [markdown]
# The density of x is known here, so the best u solves a boundary-value problem. With sigma
# unknown the model has two functions; the plot shows the one combination of them on which the
# effect depends.

# %%
best = jt.u.optimum(
    norm(0, 5**0.5).pdf, rule, limits=(-15, 15), sigma=1, sigma_y=3, sigma_known=False
)
print(best)

figure, (shape, history) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
jt.plots.u_functions(best, ax=shape)
jt.plots.u_functions(search, ax=shape).set(xlim=(0, 5), ylim=(-2, 4))
jt.plots.search(search, ax=history)

# %% [markdown]
# The u was fixed before the trial's data existed, so the trial is analysed in the usual way. To
# search on the trial's own patients instead, fit `jt.CrossFitted(jt.NormalUV(u=jt.u.Spline()))`.

# %%
fit = jt.fit(search.model, simulate(jax.random.key(1)))
print(f"The effect is {fit.effect:.3f}, with standard error {fit.se:.3f}; the truth is -3.")
assert abs(fit.effect + 3) < 3 * fit.se
