"""How near the search for u comes to the optimum, what it gains, and how cross-fitting covers.

Run `python -m benchmarks.search`, or name parts: `python -m benchmarks.search optimum gains`.
All data are simulated, with an effect of -3 and, for measurements, noise in x of sd 1.
"""

import argparse
import functools
import time
import warnings

import jax
import numpy as np
from scipy.stats import norm

import jaxtrials as jt

EFFECT, CUTOFF = -3.0, 1.0
# The weight, mean and sd of each normal component of the true levels.
POPULATIONS = {
    "normal": [(1, 0, 2)],
    "two peaks": [(0.6, -1.5, 0.7), (0.4, 2, 1)],
    "skewed": [(0.6, -1, 0.6), (0.3, 1, 1.2), (0.1, 4, 2)],
}
SEARCHED, FRESH, FRESH_SAMPLES = 50_000, 500_000, 8
TRIALS, PATIENTS = 2000, 1000


def density(population, x):
    return sum(w * norm.pdf(x, mean, np.hypot(sd, 1)) for w, mean, sd in POPULATIONS[population])


def measurements(population, noise_sd, n, seed, allocation=None):
    rng, allocation = np.random.default_rng(seed), allocation or jt.above(CUTOFF)
    weights, means, sds = np.transpose(POPULATIONS[population])
    component = rng.choice(len(weights), n, p=weights)
    level = rng.normal(means[component], sds[component])
    x = level + rng.normal(size=n)
    sd = noise_sd(level) if callable(noise_sd) else noise_sd
    y = level + sd * rng.normal(size=n) + EFFECT * allocation.treats(x)
    return jt.Trial(x=x, y=y, allocation=allocation)


def counts(g, n, seed):
    rng = np.random.default_rng(seed)
    level = rng.gamma(3, 2, n)
    x = rng.poisson(level)
    mean = 0.8 * level * (1 if g == "constant" else -np.expm1(-0.4 * x))
    return jt.Trial(x=x, y=rng.poisson(np.where(x > 7, mean / 2, mean)), allocation=jt.above(7))


def searched(model, simulate):
    return jt.search_u(model, simulate(SEARCHED, 0), key=jax.random.key(0)).model


def fresh_variances(models, simulate):
    """Return n se^2 from `fit`, with a row for each fresh sample and a column for each model."""
    samples = (simulate(FRESH, 1 + index) for index in range(FRESH_SAMPLES))
    return np.array([[FRESH * jt.fit(m, trial).se ** 2 for m in models] for trial in samples])


def variance_by_quadrature(model, population, sigma_y):
    edges = np.linspace(0, 4, 2001) ** 2
    z = (edges[1:] + edges[:-1]) / 2
    mass = density(population, CUTOFF - z) * np.diff(edges)
    functions = jax.vmap(model.u_of_distance(measurements(population, sigma_y, 10, 0)))
    with jax.enable_x64(True):
        u, slope = map(np.asarray, jax.jit(lambda z: jax.jvp(functions, (z,), (z**0,)))(z))
    w2 = 1 + sigma_y**2
    means = np.stack([mass @ u, mass @ slope], axis=1)[:, : u.shape[1]]
    squares = w2 * (u.T * mass) @ u + (slope.T * mass) @ slope
    of_c = np.linalg.inv(means.T @ np.linalg.solve(squares, means))[0, 0]
    return (of_c - w2) / (1 - mass.sum()) ** 2


def least_variance(population, sigma_y, sigma):
    f, rule = functools.partial(density, population), jt.above(CUTOFF)
    options = {"sigma": 1, "sigma_y": sigma_y, "sigma_known": sigma is not None}
    return jt.u.optimum(f, rule, limits=(-15, 20), **options).variance


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def optimum():
    """Excess over the best n Var(effect): on fresh data, and in brackets by quadrature."""
    header("Levels", "sigma_y", "sigma", "Optimum", "Default u", "Spline", "MLP")
    largest_error = 0
    for sigma_y, families in ((1, (jt.u.Spline, jt.u.MLP)), (3, (jt.u.Spline,))):
        for population in POPULATIONS:
            simulate = functools.partial(measurements, population, sigma_y)
            for sigma in (1, None):
                best = least_variance(population, sigma_y, sigma)
                found = [searched(jt.NormalUV(u=u(), sigma=sigma), simulate) for u in families]
                excess = fresh_variances([jt.NormalUV(sigma=sigma), *found], simulate) / best - 1
                cells = [f"{value:+.1%}" for value in excess.mean(0)] + [""] * (2 - len(found))
                for index, model in enumerate(found, 1):
                    exact = variance_by_quadrature(model, population, sigma_y) / best - 1
                    cells[index] += f" ({exact:+.2%})"
                row(
                    population, str(sigma_y), "known" if sigma else "unknown", f"{best:.2f}", *cells
                )
                largest_error = max(largest_error, *excess.std(0, ddof=1) / FRESH_SAMPLES**0.5)
    print(f"The largest Monte Carlo standard error is {largest_error:.1%}.")


def repeats():
    """The Spline's excess by quadrature over 20 more searches: normal levels, sigma unknown."""
    header("sigma_y", "Median", "Largest")
    for sigma_y in (1, 3):
        trials = (measurements("normal", sigma_y, SEARCHED, (2, index)) for index in range(20))
        spline = jt.NormalUV(u=jt.u.Spline())
        found = (jt.search_u(spline, trial, key=jax.random.key(0)).model for trial in trials)
        variances = np.array([variance_by_quadrature(m, "normal", sigma_y) for m in found])
        excess = variances / least_variance("normal", sigma_y, None) - 1
        row(str(sigma_y), f"{np.median(excess):+.2%}", f"{excess.max():+.2%}")


def with_level(x):
    return 1.0, x


def gains():
    """n Var(effect) on fresh data, where no optimum is known."""
    header("Setting", "Default u", "Searched Spline", "Gain")

    def report(name, model, simulate):
        found = searched(model(u=jt.u.Spline()), simulate)
        before, after = fresh_variances([model(), found], simulate).mean(0)
        row(name, f"{before:.2f}", f"{after:.2f}", f"{1 - after / before:.1%}")

    for allocation in (jt.above(CUTOFF), jt.below(-CUTOFF)):
        simulate = functools.partial(
            measurements, "normal", lambda level: np.exp(level / 3), allocation=allocation
        )
        for sigma in (1, None):
            name = f"{allocation.describe()} treated, sigma {'known' if sigma else 'unknown'}"
            model = functools.partial(jt.NormalUV, sigma=sigma)
            report(f"sigma_y = exp(theta / 3), {name}", model, simulate)
    drifting = functools.partial(jt.NormalUV, sigma=1, drift=with_level)
    name = "Drift (1, x), two peaks, sigma known"
    report(name, drifting, functools.partial(measurements, "two peaks", 1))
    for g in ("constant", "saturating"):
        report(
            f"PoissonUV, {g} g", functools.partial(jt.PoissonUV, g), functools.partial(counts, g)
        )


def coverage():
    """Trials of 1,000 from the normal population, with sigma unknown."""
    spline = jt.NormalUV(u=jt.u.Spline())
    methods = {
        "u = (z, z^2)": lambda trial, key: jt.NormalUV(u=jt.u.Powers((1, 2))),
        "Default u": lambda trial, key: jt.NormalUV(),
        "Cross-fitted Spline": lambda trial, key: jt.CrossFitted(spline),
        "Spline searched and fitted on the same patients": lambda trial, key: (
            jt.search_u(spline, trial, key=key).model
        ),
    }
    header("Method", "Coverage of 95%", "Bias", "n MSE", "Against (z, z^2)", "Failures")
    reference = None
    for name, choose in methods.items():
        errors, covered = np.full(TRIALS, np.nan), np.zeros(TRIALS, bool)
        for index in range(TRIALS):
            trial = measurements("normal", 1, PATIENTS, (1, index))
            try:
                fit = jt.fit(choose(trial, jax.random.key(0)), trial)
            except jt.EstimationError:
                continue
            low, high = fit.conf_int(0.95)
            errors[index], covered[index] = fit.effect - EFFECT, low < EFFECT < high
        squares = PATIENTS * errors**2
        mse, reference = np.nanmean(squares), reference or np.nanmean(squares)
        row(
            name,
            f"{covered.mean():.1%}",
            f"{np.nanmean(errors):+.3f}",
            f"{mse:.1f} ± {np.nanstd(squares) / TRIALS**0.5:.1f}",
            f"{mse / reference - 1:+.0%}",
            str(np.isnan(errors).sum()),
        )


def main():
    parts = {part.__name__: part for part in (optimum, repeats, gains, coverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    # Every trial counts, also those that a check flags.
    warnings.simplefilter("ignore", jt.JaxtrialsWarning)
    for name in names:
        started = time.process_time()
        print(f"\n{parts[name].__doc__}\n")
        parts[name]()
        print(f"{time.process_time() - started:.0f} CPU seconds.")


if __name__ == "__main__":
    main()
