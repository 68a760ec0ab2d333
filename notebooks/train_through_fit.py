# %% [markdown]
# # Training a composite outcome through `fit`
#
# `fit` is differentiable, so whatever comes before it can be trained on what comes out of it.
# Here a level is followed up on three instruments whose errors differ and are correlated. Any
# weights that sum to 1 give the same effect, and we look for those with the least standard error.
# They are trained on an earlier study, and the trial is then analysed once. All data are simulated.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxtrials as jt

rule, model = jt.above(1), jt.NormalUV(sigma=1)
error_cov = np.array([[1.0, 1.2, 0.0], [1.2, 4.0, 0.0], [0.0, 0.0, 9.0]])


def simulate(seed, n=4000):
    rng = np.random.default_rng(seed)
    level = rng.normal(0, 2, n)
    x = level + rng.normal(size=n)
    errors = rng.multivariate_normal(np.zeros(3), error_cov, n)
    return x, (level - 3 * rule.treats(x))[:, None] + errors


def analyse(weights, x, readings):
    return jt.fit(model, jt.Trial(x=x, y=readings @ weights, allocation=rule))


# %% [markdown]
# Inside `jit`, `fit` follows JAX's precision, so we ask for float64 around the training.

# %%
optimiser = optax.adam(0.05)


def summing_to_one(free):
    return free + (1 - jnp.sum(free)) / 3


@jax.jit
def train(x, readings):
    def step(carried, _):
        free, state = carried
        se, slopes = jax.value_and_grad(lambda at: analyse(summing_to_one(at), x, readings).se)(
            free
        )
        updates, state = optimiser.update(slopes, state)
        return (optax.apply_updates(free, updates), state), (se, summing_to_one(free))

    start = jnp.zeros(3)
    return jax.lax.scan(step, (start, optimiser.init(start)), length=150)[1]


with jax.enable_x64(True):
    errors, path = jax.device_get(train(*simulate(seed=0)))

# %% [markdown]
# In this simple case the answer is known: it is that of generalised least squares.

# %%
exact = np.linalg.solve(error_cov, np.ones(3))
exact /= exact.sum()
print(f"trained weights {path[-1].round(2)}, exact {exact.round(2)}")
assert np.allclose(path[-1], exact, atol=0.05)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(path, label=[f"instrument {number}" for number in (1, 2, 3)])
left.hlines(exact, 0, len(path), colors="0.5", linestyles=":", label="exact")
left.set(xlabel="step", ylabel="weight")
left.legend()
right.plot(errors)
right.set(xlabel="step", ylabel="standard error in the earlier study")
plt.show()

# %% [markdown]
# The weights owe nothing to the trial's patients, so its standard error needs no correction.

# %%
x, readings = simulate(seed=1)
for name, weights in {"equal weights": np.full(3, 1 / 3), "trained weights": path[-1]}.items():
    fit = analyse(weights, x, readings)
    print(f"{name}: {fit.effect:.3f}, standard error {fit.se:.3f}")
