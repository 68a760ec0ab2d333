# %% [markdown]
# # How many patients to randomise?
#
# Patients who screen above 160 mmHg must get a new drug, and there is enough of it for 40% of a
# trial of 1,000. The rest could go by a sharp cutoff, or some could be randomised. Which design is
# most precise? All data here are simulated.

# %%
import jax

import jaxtrials as jt

jax.config.update("jax_enable_x64", True)
patients = jt.design.MeasurementPopulation(jt.design.NormalMixture(135, 15), sigma=8, effect=-5)
model = jt.AuxiliaryRegression()  # A straight line. jt.Smooth() works too, and compiles for longer.

# %% [markdown]
# ## The slope of a design
#
# The expected standard error has a derivative in a band's edges. Here it is positive in the lower
# edge, so reaching further down gives a more precise trial.


# %%
def se(low):
    return jt.design.expected_se(model, patients, jt.between(low, 160), n=1000)


value, slope = jax.value_and_grad(se)(130.0)
print(f"se {value:.3f}, rising by {slope:.4f} for each mmHg")
assert slope > 0

# %% [markdown]
# ## The most precise design
#
# The search follows such slopes, within the two limits.

# %%
best = jt.design.best_design(model, patients, assured=jt.above(160), most_treated=0.4, n=1000)
print(best.summary())
jt.plots.precision(best)

# %% [markdown]
# It assures only those who must be, and randomises nearly all the others. That takes over 40% off
# the sharp cutoff's standard error, and comes within a tenth of the ordinary trial's.

# %%
sharp, ordinary = best.curve[0], best.curve[-1]
assert best.high == 160
assert best.plan.share_randomised > 0.85
assert best.se < min(0.6 * sharp, 1.1 * ordinary)
