"""The nonparametric bootstrap, as weights on the rows."""

from collections.abc import Iterator

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxtrials.data import Doubt, EstimationError, Trial, enforce, replaced, unchecked, warn, whole
from jaxtrials.engine.check import as_checks
from jaxtrials.engine.fit import fit_and_data, warned_of, with_checks
from jaxtrials.engine.model import Model
from jaxtrials.engine.resampling.draws import resampling_rules, seed_of
from jaxtrials.engine.resampling.refits import Resampling, refit
from jaxtrials.engine.results.bootstrap import Bootstrap
from jaxtrials.engine.results.fit import Fit
from jaxtrials.engine.runtime.gradients import refusing_gradients
from jaxtrials.engine.runtime.tracing import transforming

_NOTABLE_FAILURES = 0.01
_NOTABLE_SHARE = 0.1
_NO_GRADIENT_IN_WEIGHTS = (
    "A bootstrap has no gradient in the weights: they set each row's chance of being drawn, which "
    "a derivative cannot see. Differentiate jt.fit, or use sampling_weights. To hold the weights "
    "fixed, pass them through jax.lax.stop_gradient."
)


def bootstrap(
    model: Model,
    trial: Trial,
    *,
    key: Array,
    replicates: int = 2000,
    within_arms: bool = False,
    variance: str = "sandwich",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Bootstrap:
    """Refit the model to patients, or whole clusters, drawn with replacement (Efron 1979).

    Replicate b solves sum_i m_bi psi_i = 0, with multinomial counts m_b that depend on `key`
    and b only. A row of weight 3 is drawn as three patients would be. What `Model.prepare` takes
    from the data, such as the scale of the default u, stays at its full-data value. A replicate
    that has no estimate is masked by its status, and counted.

    Args:
        key: A JAX key, such as `jax.random.key(0)`.
        within_arms: Keep the size of each arm fixed. In an assured design the sizes are random,
            and the u,v estimators draw on that, so the default lets them vary.
        variance: That of the fit to the whole trial, which is `.fit` of the result.
        batch_size: Replicates to vectorise at once. The default suits the processor's cache.
        mesh: Devices to spread the replicates over, in one process or several.

    >>> import jax, numpy as np, jaxtrials as jt
    >>> level, noise, later_noise = np.random.default_rng(0).normal(size=(3, 2000))
    >>> x = 2 * level + noise
    >>> y = 2 * level + later_noise - 3 * (x > 1)  # Simulated, with an effect of -3.
    >>> trial = jt.Trial(x=x, y=y, allocation=jt.above(1))
    >>> boot = jt.bootstrap(jt.NormalUV(sigma=1), trial, replicates=1000, key=jax.random.key(0))
    >>> low, high = boot.conf_int(0.95, method="bca")
    >>> bool(low < -3 < high)
    True
    """
    resampling = Resampling(
        replicates=whole("replicates", replicates, 2),
        within_arms=bool(within_arms),
        batch_size=None if batch_size is None else whole("batch_size", batch_size),
        mesh=mesh,
    )
    if isinstance(trial, Trial) and trial.cluster is None:  # Clusters are drawn with equal chances.
        trial = unchecked(trial, weights=refusing_gradients(trial.weights, _NO_GRADIENT_IN_WEIGHTS))
    seed = seed_of(key)

    fitted, prepared = fit_and_data(model, trial, variance)
    warned_of(fitted)
    if not transforming():
        enforce(resampling_rules(fitted.trial, within_arms), fitted.trial.source)

    estimates, status = refit(fitted, seed, resampling, prepared=prepared)
    result = Bootstrap(
        fit=fitted,
        estimates=estimates,
        status=status,
        seed=seed,
        within_arms=resampling.within_arms,
        resampling=resampling,
    )
    return result if transforming() else _checked(result)


def _checked(result: Bootstrap) -> Bootstrap:
    """Return a concrete bootstrap with its doubts among its findings, and warn of them."""
    if result.ok.sum() < 2:
        raise EstimationError(f"{result.failures()} Too few are left; try a simpler model.")

    doubts = list(_doubts(result))
    if not doubts:
        return result
    for doubt in doubts:
        warn(doubt)
    return replaced(result, fit=with_checks(result.fit, *as_checks(doubts)))


def _doubts(result: Bootstrap) -> Iterator[Doubt]:
    share = _share_from_arm_sizes(result.fit) if result.within_arms else 0.0
    if share > _NOTABLE_SHARE:
        yield Doubt(
            finding=(
                f"Chance in the sizes of the arms makes {share:.0%} of this estimate's variance, "
                "and resampling within arms leaves that out."
            ),
            remedy="Leave out within_arms (--within-arms).",
            name="bootstrap",
        )
    if result.n_failed > _NOTABLE_FAILURES * len(result.status):
        yield Doubt(
            finding=f"{result.failures()} Intervals from the rest may be too narrow.",
            remedy="Try a simpler model.",
            name="bootstrap",
        )


def _share_from_arm_sizes(fitted: Fit) -> float:
    """Return the share of the influence values' sum of squares that lies between the arms."""
    trial = fitted.trial
    influence = fitted.influence["effect"]
    arms = trial.frequencies * np.stack([~trial.treated, trial.treated])
    between = np.sum((arms @ influence) ** 2 / arms.sum(axis=1))
    total = trial.frequencies @ influence**2
    return float(between / total) if total else 0.0
