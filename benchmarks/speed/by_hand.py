"""The bootstrap workloads vectorised by hand in NumPy, with hand-written derivatives."""

import numpy as np

from benchmarks.speed.peers import uv_effect


def replicated(statistic, n, replicates, batch):
    rng, offsets, results = np.random.default_rng(0), n * np.arange(batch)[:, None], []
    for _ in range(-(-replicates // batch)):
        drawn = rng.integers(n, size=(batch, n)) + offsets
        counts = np.bincount(drawn.ravel(), minlength=batch * n).reshape(batch, n)
        results.append(statistic(counts.astype(float)))
    return np.concatenate(results)[:replicates]


def newton(score_and_information, start, count):
    """Return a row of coefficients for each of `count` replicates."""
    fitted = np.tile(start, (count, 1))
    for _ in range(30):
        score, information = score_and_information(fitted)
        step = np.linalg.solve(information, score[..., None])[..., 0]
        fitted = fitted + step
        if np.abs(step).max() < 1e-6:
            break
    return fitted


def uv_bootstrap(data, replicates):
    def run():
        z, d, n = np.maximum(1 - data["x"], 0), data["y"] - data["x"], len(data["x"])
        terms = np.column_stack([z > 0, z, z * z, z * d, z * z * d, d])
        effects = replicated(lambda counts: uv_effect(*(counts @ terms).T, n), n, replicates, 50)
        return {"effect": uv_effect(*terms.sum(axis=0), n), "spread": effects.std()}

    return run


def rate_bootstrap(data, replicates):
    order = np.argsort(data["x"])
    x, y, exposure = (data[name][order] for name in ("x", "y", "exposure"))
    n, split = len(x), np.sum(x <= 0.5)
    powers = x[:, None] ** np.arange(3)

    def ratios(counts, start):
        at_risk, seen = counts * exposure, (counts * y)[:, :split] @ powers[:split, :2]

        def derivatives(fitted):
            sums = (at_risk[:, :split] * np.exp(fitted @ powers[:split, :2].T)) @ powers[:split]
            return seen - sums[:, :2], sums[:, [[0, 1], [1, 2]]]

        fitted = newton(derivatives, start, len(counts))
        expected = np.vecdot(at_risk[:, split:], np.exp(fitted @ powers[split:, :2].T))
        return counts[:, split:] @ y[split:] / expected, fitted

    def run():
        (effect,), (start,) = ratios(np.ones((1, n)), np.zeros(2))
        effects = replicated(lambda counts: ratios(counts, start)[0], n, replicates, 50)
        return {"effect": effect, "spread": effects.std()}

    return run


def cox_bootstrap(data, replicates):
    """Beta alone, by Newton's identities with no guard against cancellation."""
    standard = data["x"] < 0
    x, time, event = (data[name][standard] for name in ("x", "y", "event"))
    times = np.unique(time[event == 1])
    at_risk, fails = time >= times[:, None], (time == times[:, None]) * event
    basis = np.column_stack([np.ones_like(times), np.maximum(0, times - 364) / 364])
    powers = x[:, None] ** np.arange(3)

    def beta(counts, start):
        weights = counts[standard]
        events, seen = (fails @ weights).astype(int), fails @ (weights * x)
        # Times in falling order of ties, so that those with a j-th event come first.
        order = np.argsort(-events)[: np.count_nonzero(events)]
        events, seen, b, drawn = events[order], seen[order], basis[order], weights > 0
        risk, terms = at_risk[order][:, drawn] * weights[drawn], powers[drawn]

        def derivatives(fitted):
            odds, power = np.exp(np.outer(b @ fitted[0], x[drawn])), risk
            sums, e = [], [np.tile([[1.0], [0], [0]], len(events))]
            last = np.empty((3, len(events)))
            for j in range(1, events[0] + 1):
                k = np.sum(events >= j)
                power = power[:k] * odds[:k]
                sums.append((power @ terms).T * (-1.0) ** (j - 1) * [[1], [j], [j * j]])
                total = np.zeros((3, k))
                for (p, p1, p2), (f, f1, f2) in zip(sums, e[::-1], strict=True):
                    p, p1, p2, f, f1, f2 = (v[:k] for v in (p, p1, p2, f, f1, f2))
                    total += [p * f, p1 * f + p * f1, p2 * f + 2 * p1 * f1 + p * f2]
                e.append(total / j)
                last[:, :k] = e[-1]
            mean = last[1] / last[0]
            return ((seen - mean) @ b)[None], (b.T * (last[2] / last[0] - mean**2) @ b)[None]

        return newton(derivatives, start, 1)

    def run():
        (start,) = beta(np.ones(len(standard)), np.zeros(2))
        betas = replicated(lambda counts: beta(counts[0], start), len(standard), replicates, 1)
        return {"beta": start[0], "spread": betas[:, 0].std()}

    return run
