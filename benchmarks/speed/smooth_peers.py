"""Smooth's peers. Those of its bootstrap are given its terms and priors, and only refit them."""

import runpy

import numpy as np

from benchmarks.speed import trials
from benchmarks.speed.by_hand import newton, replicated

JUMP = 1


def prototype(data, outcome):
    """An independent fit in NumPy, with a pilot as Smooth has, but with other priors."""
    smooth = runpy.run_path(str(trials.PROTOTYPE))["smooth"]
    x, y, cutoff = data.pop("x"), data.pop("y"), trials.CUTOFFS[outcome]
    data |= {"horizon": trials.HORIZON} if outcome == "survival" else {}

    def run():
        effect = smooth(outcome, x, y, (x > cutoff).astype(float), cutoff, **data)[0]
        return {"rough_effect": np.exp(effect) if outcome == "count" else effect}

    return run


def with_regression(data, outcome):
    """Return the data and Smooth's regression, with a row for each patient in each period."""
    import jax

    import jaxtrials as jt
    from jaxtrials.engine.weighting import weighted

    trial = jt.Trial(**data, allocation=jt.above(trials.CUTOFFS[outcome]))
    model = jt.Smooth(outcome, trials.HORIZON if outcome == "survival" else None)
    with jax.enable_x64(True):
        prepared = jax.jit(model.prepare)(weighted(trial))
        own = jax.device_get(prepared.regressions["coefficients"])
    periods, n = own.y.shape
    shifts = np.repeat(np.eye(periods)[:, 1:], n, axis=0)
    time = np.broadcast_to(own.exposure, own.y.shape).ravel()
    rows = {
        "columns": np.column_stack([np.tile(own.columns, (periods, 1)), shifts]),
        "seen": own.y.ravel(),
        "time": time,
        "patient": np.tile(np.arange(n), periods),
    }
    regression = {name: values[time > 0] for name, values in rows.items()}
    regression["penalty"] = own.precision * own.dispersion
    return data | {f"regression_{name}": values for name, values in regression.items()}


def _regression(data):
    return (data[f"regression_{n}"] for n in ("columns", "seen", "time", "patient", "penalty"))


def by_hand(data, replicates, outcome):
    Z, y, time, patient, penalty = _regression(data)
    n, (left, right) = len(data["x"]), np.triu_indices(Z.shape[1])
    place = np.zeros((len(penalty), len(penalty)), int)
    place[left, right] = place[right, left] = np.arange(len(left))

    def fitted(counts, start, products):
        counts = counts if len(patient) == n else counts[:, patient]
        seen = (counts * y) @ Z
        if outcome == "measurement":
            gram = (counts @ products)[:, place] + np.diag(penalty)
            return np.linalg.solve(gram, seen[..., None])[..., 0]

        def derivatives(beta):
            mean = np.exp(beta @ Z.T)
            mean = mean / (1 + mean) if outcome == "binary" else time * mean
            expected = counts * mean
            slopes = expected * (1 - mean) if outcome == "binary" else expected
            score = seen - expected @ Z - penalty * beta
            return score, (slopes @ products)[:, place] + np.diag(penalty)

        return newton(derivatives, start, len(counts))

    def run():
        products = Z[:, left] * Z[:, right]
        (start,) = fitted(np.ones((1, n)), np.zeros(len(penalty)), products)
        jumps = replicated(lambda c: fitted(c, start, products)[:, JUMP], n, replicates, 50)
        return {"jump": start[JUMP], "spread": jumps.std()}

    return run


def statsmodels_loop(data, replicates, outcome):
    import statsmodels.api as sm

    Z, y, time, patient, penalty = _regression(data)
    families = {"measurement": sm.families.Gaussian, "binary": sm.families.Binomial}
    family, n = families.get(outcome, sm.families.Poisson)(), len(data["x"])

    def fitted(counts, start):
        # GLM.fit takes no penalty and fit_regularized is slower, so Newton's steps are taken here.
        used = (counts := counts[patient]) > 0
        offset = np.log(time[used])
        model = sm.GLM(y[used], Z[used], family, offset=offset, freq_weights=counts[used])

        def derivatives(betas):
            score = model.score(betas[0], scale=1) - penalty * betas[0]
            slope = np.diag(penalty) - model.hessian(betas[0], scale=1, observed=False)
            return score[None], slope[None]

        return newton(derivatives, start, 1)[0]

    def run():
        rng, start = np.random.default_rng(0), fitted(np.ones(n), np.zeros(len(penalty)))
        draws = (np.bincount(rng.integers(n, size=n), minlength=n) for _ in range(replicates))
        jumps = [fitted(counts, start)[JUMP] for counts in draws]
        return {"jump": start[JUMP], "spread": np.std(jumps)}

    return run
