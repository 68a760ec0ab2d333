"""The nonparametric bootstrap, as weights on the rows."""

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
    replicates = whole("replicates", replicates, 2)
    batch_size = None if batch_size is None else whole("batch_size", batch_size)
    if isinstance(trial, Trial) and trial.cluster is None:  # Clusters are drawn with equal chances.
        trial = unchecked(trial, weights=refusing_gradients(trial.weights, _NO_GRADIENT_IN_WEIGHTS))
    seed, (fitted, data) = seed_of(key), fit_and_data(model, trial, variance)
    fitted, traced, doubts = warned_of(fitted), transforming(), []
    if not traced:
        enforce(resampling_rules(fitted.trial, within_arms), fitted.trial.source)
        if within_arms and (share := _share_from_arm_sizes(fitted)) > _NOTABLE_SHARE:
            finding = (
                f"Chance in the sizes of the arms makes {share:.0%} of this estimate's variance, "
                "and resampling within arms leaves that out."
            )
            doubts.append(Doubt(finding, "Leave out within_arms (--within-arms).", "bootstrap"))
    resampling = Resampling(replicates, bool(within_arms), batch_size, mesh)
    estimates, status = refit(fitted, seed, resampling, None, data)
    result = Bootstrap(fitted, estimates, status, seed, bool(within_arms), resampling=resampling)
    if not traced and result.n_failed > replicates - 2:
        raise EstimationError(f"{result.failures()} Too few are left; try a simpler model.")
    if not traced and result.n_failed > _NOTABLE_FAILURES * replicates:
        finding = f"{result.failures()} Intervals from the rest may be too narrow."
        doubts.append(Doubt(finding, "Try a simpler model.", "bootstrap"))
    for doubt in doubts:
        warn(doubt)
    return replaced(result, fit=with_checks(fitted, *as_checks(doubts))) if doubts else result


def _share_from_arm_sizes(fitted: Fit) -> float:
    """Return the share of the influence values' sum of squares that lies between the arms."""
    trial, influence = fitted.trial, fitted.live().influence[0]
    arms = trial.frequencies * np.stack([~trial.treated, trial.treated])
    between = np.sum((arms @ influence) ** 2 / arms.sum(axis=1))
    return float(between / total) if (total := trial.frequencies @ influence**2) else 0.0
