# %% [markdown]
# # Plan an assured-allocation trial
#
# A drug is expected to lower blood pressure by 5 mmHg. Everyone who screens above a cutoff will
# get it, and the rest will get the standard treatment. Where should the cutoff be, and how many
# patients are needed? All data here are simulated.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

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
cutoffs = jt.design.compare_cutoffs(model, patients, allocations=rules, power=0.9)
table = cutoffs.to_frame()

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
places = [found.cutoff for found in cutoffs.plans]
axes.plot(places, table["n_total"], "o-", label="assured design")
axes.plot(places, table["n_screened"], "s--", label="randomised trial: screened")
axes.plot(places, table["n_randomised"], "^:", label="randomised trial: randomised")
axes.set(xlabel="cutoff (mmHg)", ylabel="patients for power 0.9", ylim=0)
axes.legend()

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
sizes = np.linspace(50, 1200, 100)
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.plot(sizes, plan.power_at(n_total=sizes), label="assured design, by the formula")
randomised = plan.power_at(n_total=sizes * plan.share_treated, randomised=True)
axes.plot(sizes, randomised, "--", label="randomised beyond the cutoff")
power, error = plan.simulation.power["sandwich"], plan.simulation.power_se["sandwich"]
axes.errorbar(plan.n_total, power, 2 * error, fmt="k.", label="assured design, simulated")
axes.set(xlabel="patients screened", ylabel="power", ylim=(0, 1))
axes.legend()

# %% [markdown]
# ## What if the model is wrong?
#
# `NormalUV` assumes that, untreated, everyone's pressure would drift by the same amount. The
# power above holds only if that is so, and no sample size repairs it if not. Before relying on the
# plan, backtest the model on an earlier trial or an untreated cohort of similar patients.
