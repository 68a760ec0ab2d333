# %% [markdown]
# # Training a risk score through `fit`
#
# `fit` is differentiable, so whatever comes before it can be trained on what comes out of it.
# Here patients are allocated by one marker, and four more bear on a binary outcome. We look for the
# risk score of those four that, as a covariate of `Smooth`, gives the effect its least standard
# error. It is trained on an earlier study, and the trial is then analysed once. All data are
# simulated.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxtrials as jt

# Inside `jit` the model cannot see that y has two values, so it is told.
rule, model = jt.above(0), jt.Smooth(outcome="binary")
truth = np.array([2.0, -1.5, 1.0, 0.0])


def simulate(seed, n=1000):
    rng = np.random.default_rng(seed)
    x, markers = rng.normal(size=n), rng.normal(size=(n, 4))
    log_odds = 0.7 * x + markers @ truth - rule.treats(x)
    return x, markers, 1.0 * (rng.logistic(size=n) < log_odds)


def analyse(weights, x, markers, y):
    return jt.fit(model, jt.Trial(x=x, y=y, covariates=markers @ weights, allocation=rule))


# %% [markdown]
# Inside `jit`, `fit` follows JAX's precision, so we ask for float64 around the training.

# %%
optimiser, start = optax.adam(0.05), np.array([0.5, 0, 0, 0.5])


@jax.jit
def train(study):
    def step(carried, _):
        weights, state = carried
        se, gradient = jax.value_and_grad(lambda at: analyse(at, *study).sampling_se)(weights)
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(weights, updates), state), (se, weights)

    first = jnp.array(start)
    return jax.lax.scan(step, (first, optimiser.init(first)), length=60)[1]


with jax.enable_x64(True):
    errors, path = jax.device_get(train(simulate(seed=0)))

# %% [markdown]
# The gradient counts all that the score changes: the fitted curve, and the priors that `Smooth`
# takes from its pilot fit. It holds fixed **who is treated**. That is right here, since the score
# has no part in the allocation. Had we trained `x` itself, patients would cross the cutoff at each
# step, unseen by the gradient, and jaxtrials would warn. `treated=arms, hold_arms=True` keeps them
# in their arms. To choose who should be treated, use `jt.design.expected_se`.
#
# Only the score's direction matters, and it should be near that of the true log odds.

# %%
directions, exact = (w / np.linalg.norm(w, axis=-1, keepdims=True) for w in (path, truth))
print(f"trained {directions[-1].round(2)}, true {exact.round(2)}")
assert directions[-1] @ exact > 0.95

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(directions, label=[f"marker {number}" for number in (1, 2, 3, 4)])
left.hlines(exact, 0, len(path), colors="0.5", linestyles=":", label="true")
left.set(xlabel="step", ylabel="weight")
left.legend()
right.plot(errors)
right.set(xlabel="step", ylabel="sampling error in the earlier study")
plt.show()

# %% [markdown]
# The score owes nothing to the trial's patients, so its standard error needs no correction.

# %%
for name, weights in {"starting score": start, "trained score": path[-1]}.items():
    fit = analyse(weights, *simulate(seed=1))
    print(f"{name}: risk difference {fit.effect:.3f}, standard error {fit.se:.3f}")
