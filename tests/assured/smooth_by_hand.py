"""Smooth in plain NumPy, written from docs/smooth.md, for patients of equal weight."""

import math

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtr, ndtri


def between_ranks(values, edges):
    sums = np.append(0, np.cumsum(np.sort(values))) / len(values)
    return np.diff(np.interp(edges, np.linspace(0, 1, len(sums)), sums)) / np.diff(edges)


def kernel(distance):
    return np.exp(-((distance / 0.35) ** 2) / 2)


def columns(x, T):
    """x is taken from the cutoff, and has no ties."""
    low, high = (between_ranks(x[arm == T], [0.45, 0.55])[0] for arm in (0, 1))
    within = np.clip(x, low - 5 * (high - low), high + 5 * (high - low))
    v, past, edges = within / within.std(), (x - within) / x.std(), ndtr(np.linspace(-2.7, 2.7, 19))
    w = ndtri(np.interp(x, between_ranks(x, edges), (edges[1:] + edges[:-1]) / 2))
    knots = np.append(between_ranks(v, np.arange(0.5, 10) / 10), 0)
    effect = [T * (u - u[T == 1].mean()) / 2**0.5 for u in (v, w)]
    hinges = np.maximum(v[:, None] - knots, 0) / 10**0.5
    return np.column_stack([T**0, T, *effect, v, past.clip(max=0), past.clip(0), w, hinges])


def tweedie(v):
    s, near = v - v.mean(), kernel(v[:, None] - v)
    return (near @ s - near.sum(1) * s / (1 + 0.35**2)) / (near.sum(1) + 20)


def trough(v):
    near = kernel(np.linspace(-0.6, 0.6, 7)[:, None] - v)
    size = near.sum(1)
    spread = near @ v**2 / size - (near @ v / size) ** 2
    return max(0, np.max((spread / 0.35**2 - 1) * size / (size + 5)))


def smooth(x, y, T, link):
    """Return the effect, its sampling se and its allowance. The link is "identity" or "logit"."""
    Z, unit, phi, further = columns(x, T), 1, 1, []
    level, jump, slope, rank = 100, 10, 1.5, 0.5
    first, bend, per_error, growth, heterogeneity, share = 1.2, 0.5, 1, 2.25, 0.15, 0.4
    if link == "identity":
        lines = Z[:, [0, 1, 4, 5, 6]]
        fitted = np.linalg.lstsq(lines, y)[0]
        unit, phi = np.std(y - T * fitted[1]), np.mean((y - lines @ fitted) ** 2)
        further = [np.hypot(0.5, 80 * trough(Z[:, 4]) * min((fitted[2] / unit) ** 2, 1))]
        Z = np.column_stack([Z, tweedie(Z[:, 4])])
        level, jump, slope, rank = np.inf, np.inf, 10, 0.15
        first, bend, per_error, growth, heterogeneity, share = 0.4, 0.15, 2.5, 2, 0.02, 0.3
    mean = expit if link == "logit" else lambda at: at

    def precisions(d, g):
        return (unit * np.r_[level, jump, g, g, [slope] * 3, rank, [d] * 10, further]) ** -2.0

    def fit(d, g):
        P = precisions(d, g)

        def loss(beta):
            eta = Z @ beta
            minus = np.logaddexp(0, eta) - y * eta if link == "logit" else (y - eta) ** 2 / 2
            return minus.sum() / phi + P @ beta**2 / 2, (mean(eta) - y) @ Z / phi + P * beta

        return minimize(loss, np.zeros(len(P)), jac=True, options={"gtol": 1e-8}).x, P

    def rise(mu):
        return mu * (1 - mu) if link == "logit" else np.ones_like(mu)

    def posterior(beta, P):
        return np.linalg.inv((Z.T * rise(mean(Z @ beta))) @ Z / phi + np.diag(P))

    pilot, P = fit(first, heterogeneity)
    d, e, s = (
        np.array([np.mean(pilot[8:18] ** 2), pilot[1] ** 2, posterior(pilot, P)[1, 1]]) ** 0.5
        / unit
    )
    H = np.linalg.inv(posterior(pilot, P)) - np.diag(P)
    linear = (H + np.diag(P)) @ pilot  # The log likelihood is about linear . b - b H b / 2.

    def marginal(d, g):
        mode = np.linalg.solve(A := H + np.diag(precisions(d, g)), linear)
        return (linear @ mode - np.linalg.slogdet(A)[1]) / 2 - np.log(g**2 * d**10), mode

    d, g = (
        math.hypot(bend, per_error * s, growth * d),
        math.hypot(heterogeneity, share * e, share * s),
    )
    evidence, rival = marginal(math.hypot(bend, per_error * s), 0.3)
    kink = expit(evidence - marginal(d, g)[0]) * rival[2:4].sum() / 2**0.5 / unit
    beta, P = fit(d, math.hypot(g, 1.5 * kink))
    standard = Z * ~np.isin(np.arange(len(P)), [1, 2, 3])
    mu, mu0, shares = mean(Z @ beta), mean(standard @ beta), T / T.sum()
    u = posterior(beta, P) @ ((shares * rise(mu)) @ Z - (shares * rise(mu0)) @ standard)
    effect = shares @ (mu - mu0)
    influence = Z @ u * (y - mu) / phi + shares * (mu - mu0 - effect)
    return effect, influence.std() * len(y) ** 0.5, np.sqrt(P @ u**2)
