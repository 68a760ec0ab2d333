"""Smooth's bias and coverage under each pair of options: `python -m benchmarks.pairs`.

The simulated trials also serve tests/engine/test_pairs.py and the manual's table of options.
"""

import argparse
import itertools

import numpy as np

import jaxtrials as jt
from jaxtrials.data.errors import collected
from jaxtrials.engine.fit import quiet_fit
from jaxtrials.engine.requirements import unused_fields
from jaxtrials.engine.validation import validate_inputs

OPTIONS = {
    "band": "Band",
    "earlier": "Earlier cohort",
    "covariates": "Covariates",
    "exposure": "Exposure",
    "cluster": "Clusters",
    "weights": "Frequencies",
    "sampling_weights": "Sampling weights",
    "seen": "Losses",
    "received": "`received`",
}
CUTOFF, HORIZON = 0.75, 6.5
# Each model, by its name on the command line, with an outcome that it suits.
MODELS = {
    "smooth": (jt.Smooth("measurement"), "measurement"),
    "smooth-binary": (jt.Smooth("binary"), "binary"),
    "smooth-count": (jt.Smooth("count"), "count"),
    "smooth-survival": (jt.Smooth("survival", HORIZON), "survival"),
    "normal-uv": (jt.NormalUV(sigma=1), "measurement"),
    "cross-fitted": (jt.CrossFitted(jt.NormalUV(jt.u.Spline(), 1), steps=2), "measurement"),
    "normal-density": (jt.NormalDensity(sigma=1), "measurement"),
    "two-effects": (jt.TwoEffects("conditional"), "measurement"),
    "naive-change": (jt.NaiveChange(), "measurement"),
    "auxiliary-regression": (jt.AuxiliaryRegression(), "measurement"),
    "poisson-rate": (jt.PoissonRate(), "count"),
    "poisson-uv": (jt.PoissonUV(), "count"),
    "logistic-risk": (jt.LogisticRisk(), "binary"),
    "discrete-cox": (jt.DiscreteCox(HORIZON), "survival"),
    "at-cutoff": (jt.AtCutoff(4), "measurement"),
}


def expit(values):
    return 1 / (1 + np.exp(-values))


def simulated(outcome, options, seed=0, n=200):
    """Return the arguments of a trial in which each option matters, and its two true effects.

    Values are coarse, so that patients who are alike can share a row.
    """
    rng, size = np.random.default_rng(seed), 20 * n

    def drawn(option, values, otherwise):
        return values if option in options else np.full(size, otherwise)

    level = rng.normal(0, 1.5, size)
    x = np.round(2 * (level + rng.normal(size=size))) / 2
    rule = jt.between(-0.25, CUTOFF) if "band" in options else jt.above(CUTOFF)
    earlier = drawn("earlier", rng.random(size) < 0.3, False)
    treated = (rng.random(size) < rule.probability(x)) & ~earlier
    old, cluster = drawn("covariates", rng.integers(0, 2, size), 0), rng.integers(0, 40, size)
    exposure = drawn("exposure", rng.integers(1, 4, size) + 1.0 * treated, 1.0)
    # The treatment does more in a hidden group, which is seldom sampled.
    is_rare = drawn("sampling_weights", rng.random(size) < 0.5, False)
    habit = drawn("received", rng.choice(3, size, p=[0.75, 0.15, 0.1]), 0)  # Comply, never, always.
    always = (habit == 2) & ~earlier
    took = (treated & (habit == 0)) | always
    rest = 0.5 * old + 0.3 * earlier + drawn("cluster", rng.normal(0, 0.3, 40)[cluster], 0)

    def mean(taken):
        shift = rest + 0.3 * habit - taken * (0.5 + 0.5 * is_rare)
        if outcome == "measurement":
            return level + 2 * shift
        if outcome == "count":
            return exposure * np.exp(0.2 * level + shift)
        return expit(0.4 * level + shift - (2.2 if outcome == "survival" else 0.2))

    fields = {"x": x, "treated": treated}
    if outcome == "survival":
        month, end = rng.geometric(mean(took)), rng.choice([4, 8, 12], size)
        fields |= {"y": np.minimum(month, end), "event": month <= end}
    elif outcome == "measurement":
        fields["y"] = np.round(mean(took) + rng.normal(size=size))
    else:
        fields["y"] = (
            rng.poisson(mean(took)) if outcome == "count" else rng.random(size) < mean(took)
        )

    def effect(among):
        new, standard = (mean(taken)[among] for taken in (took, always))
        if outcome == "survival":
            new, standard = (1 - new) ** int(HORIZON), (1 - standard) ** int(HORIZON)
        return new.sum() / standard.sum() if outcome == "count" else np.mean(new - standard)

    seen = rng.random(size) < expit(1.8 - 0.3 * x - 0.5 * treated)
    columns = {"earlier": earlier, "covariates": old, "exposure": exposure, "cluster": cluster}
    columns |= {"sampling_weights": 1 + 2.0 * is_rare, "seen": seen, "received": took}
    fields |= {option: values for option, values in columns.items() if option in options}
    sampled = np.flatnonzero(rng.random(size) < np.where(is_rare, 1 / 3, 1))[:n]
    rows = np.column_stack(list(fields.values()))[sampled].astype(float)
    fields = dict(zip(fields, rows.T, strict=True))
    if "weights" in options:  # Rows of weight zero keep the size, and so the compiled program.
        _, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
        fields["weights"] = np.bincount(first, counts, n)
    return fields | {"allocation": rule}, (effect(treated), effect(treated & (habit == 0)))


def trial_for(name, fields):
    """Return the trial, with x as a count for the model that needs one."""
    if name != "poisson-uv":
        return jt.Trial(**fields)
    rule = jt.between(19.5, 21.5) if fields["allocation"].is_band else jt.above(21.5)
    return jt.Trial(**fields | {"x": 2 * fields["x"] + 20, "allocation": rule})


def reception(name, option):
    """Say what a model does with an option, by the checks that every fit begins with."""
    model, outcome = MODELS[name]
    try:
        model, trial = validate_inputs(model, trial_for(name, simulated(outcome, [option])[0]))
    except jt.InputError:
        return "refused"
    return "warned of" if option in unused_fields(model, trial) else "yes"


def scored(outcome, options, trials, n):
    """Return the mean error in standard errors, and the coverage of each effect's interval."""
    model, found = MODELS["smooth" if outcome == "measurement" else f"smooth-{outcome}"][0], []
    for seed in range(trials):
        fields, (truth, of_compliers) = simulated(outcome, options, seed, n)
        with collected(silent=True):
            fit = quiet_fit(model, jt.Trial(**fields))
        low, high = fit.conf_int()
        least, most = fit.conf_int(name="complier_effect" if "received" in options else "effect")
        found.append((fit.effect, truth, fit.se, low < truth < high, least < of_compliers < most))
    return np.mean(found, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--n", type=int, default=1000)
    parser.add_argument("--every-outcome", action="store_true")
    given = parser.parse_args()
    print("| Options | Outcome | Estimate | Truth | se | Covered | Complier effect covered |")
    for pair in [(), ("received",), *itertools.combinations(OPTIONS, 2)]:
        outcomes = ["measurement", "binary", "count", "survival"]
        if "exposure" in pair:
            outcomes = ["count"]
        elif len(pair) != 1 and not given.every_outcome:
            outcomes = outcomes[:1]
        for outcome in outcomes:
            *figures, covered, complier = scored(outcome, pair, given.trials, given.n)
            cells = [" + ".join(pair) or "none", outcome, *(f"{f:.3f}" for f in figures)]
            cells += [f"{covered:.1%}", f"{complier:.1%}" if "received" in pair else ""]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
