"""The workloads in other Python libraries, each in the fastest form that we found."""

import numpy as np


def uv_effect(standard, z_sum, z2_sum, zd_sum, z2d_sum, d_sum, n):
    """Robbins and Zhang's Eq 9 and 10 for u = (z, z^2), from sums."""
    c = (2 * z_sum * zd_sum - standard * z2d_sum) / (2 * z_sum * z_sum - standard * z2_sum)
    return (d_sum - n * c) / (n - standard)


def uv_scipy(data, replicates, batch):
    from scipy import stats

    def statistic(z, change, axis=-1):
        zd = z * change
        sums = z.sum(axis), np.vecdot(z, z), zd.sum(axis), np.vecdot(z, zd), change.sum(axis)
        return uv_effect(np.count_nonzero(z, axis), *sums, z.shape[axis])

    def run():
        sample = np.maximum(1 - data["x"], 0), data["y"] - data["x"]
        options = {"n_resamples": replicates, "batch": batch, "method": "percentile", "rng": 0}
        result = stats.bootstrap(sample, statistic, paired=True, vectorized=True, **options)
        return {"effect": statistic(*sample), "spread": result.standard_error}

    return run


def rate_statsmodels(data, replicates):
    import statsmodels.api as sm

    x, y, exposure = data["x"], data["y"], data["exposure"]
    columns, treated, family = sm.add_constant(x), x > 0.5, sm.families.Poisson()

    def ratio(counts, start):
        used = ~treated & (counts > 0)
        model = sm.GLM(
            y[used], columns[used], family, exposure=exposure[used], freq_weights=counts[used]
        )
        fitted = model.fit(start_params=start).params
        weights = counts * treated
        return weights @ y / (weights @ (exposure * np.exp(columns @ fitted))), fitted

    def run():
        rng, n = np.random.default_rng(0), len(x)
        effect, start = ratio(np.ones(n), None)
        draws = (np.bincount(rng.integers(n, size=n), minlength=n) for _ in range(replicates))
        return {"effect": effect, "spread": np.std([ratio(counts, start)[0] for counts in draws])}

    return run


def rate_delicatessen(data, solver):
    from delicatessen import MEstimator

    x, y, exposure = data["x"], data["y"], data["exposure"]

    def run():
        treated = (x > 0.5).astype(float)
        standard = 1 - treated

        def equations(theta):
            mean = exposure * np.exp(theta[0] + theta[1] * x)
            residual = standard * (y - mean)
            return np.vstack([residual, residual * x, treated * (y - theta[2] * mean)])

        start = np.log(y @ standard / (exposure @ standard))
        estimator = MEstimator(equations, init=[start, 0.0, 1.0])
        estimator.estimate(solver=solver)
        return {"effect": estimator.theta[2], "se": estimator.variance[2, 2] ** 0.5}

    return run
