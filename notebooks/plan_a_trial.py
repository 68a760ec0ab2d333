# %% [markdown]
# # Plan an assured-allocation trial
#
# A drug is expected to lower blood pressure by 5 mmHg. Everyone who screens above a cutoff will
# get it, and the rest will get the standard treatment. Where should the cutoff be, and how many
# patients are needed? All data here are simulated.

# %%
import jax

import jaxtrials as jt

key = jax.random.key(0)

# %% [markdown]
# ## Describe the patients
#
# Their true pressures have two peaks, and each reading has noise of sd 8. The analysis is not told
# either fact.

# %%
levels = jt.design.NormalMixture(means=[125, 152], sds=[6, 8], weights=[0.6, 0.4])
patients = jt.design.MeasurementPopulation(levels, sigma=8, effect=-5)
model = jt.NormalUV()

# %% [markdown]
# ## Choose the cutoff
#
# A low cutoff leaves few standard patients to learn from, and a high one treats few.

# %%
rules = [jt.above(cutoff) for cutoff in (135, 140, 145, 150, 155)]
cutoffs = jt.design.compare_cutoffs(model, patients, allocation=rules, power=0.9)
jt.plots.patients_needed(cutoffs)

# %% [markdown]
# ## Find the size, and check it
#
# The size comes from the asymptotic variance. With a key, simulated trials of that size check it.

# %%
rule = jt.above(145)
plan = jt.design.plan(model, patients, allocation=rule, power=0.9, key=key)
print(plan.summary())

# %% [markdown]
# The formula is too hopeful for a trial this small, so the plan suggests a larger size. To check
# that one in its turn, call `plan` with `n=plan.n_suggested`.

# %%
jt.plots.power(plan)

# %% [markdown]
# ## What if the model is wrong?
#
# `NormalUV` assumes that, untreated, everyone's pressure would drift by the same amount. The
# power above holds only if that is so, and no sample size repairs it if not. Before relying on the
# plan, backtest the model on an earlier trial or an untreated cohort of similar patients.
