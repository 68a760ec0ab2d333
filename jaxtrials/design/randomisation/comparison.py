"""Comparing schemes by simulation: imbalance, predictability and loss of power."""

import collections
import functools
from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrials.data.errors import InputError, ordered, real, whole
from jaxtrials.design.randomisation.base_scheme import Scheme, require_scheme
from jaxtrials.design.randomisation.labels import Factors
from jaxtrials.design.randomisation.patients import level_numbers, patients_in
from jaxtrials.design.randomisation.replay import WORDS_PER_PATIENT, in_batches, run_scheme
from jaxtrials.design.sample_size.power import PlannedTest, common_options
from jaxtrials.design.sample_size.solving import detectable_effect_means
from jaxtrials.engine import Block, Compiled, Record, Result, Table, number

_EXAMPLE_PATHS = 5


class SchemeRuns(Record, kind="scheme_runs"):
    """One scheme's simulated trials.

    For each replicate: `counts` in each arm, the final `imbalance`, the largest imbalance at any
    level of any factor (`factor_imbalance`, NaN without factors), `predictability` and `power`.
    For each patient: the imbalance's `mean_path` and `max_path`, and a few `example_paths`.
    """

    name: str
    scheme: Scheme
    counts: np.ndarray
    imbalance: np.ndarray
    factor_imbalance: np.ndarray
    predictability: np.ndarray
    power: np.ndarray
    ideal_power: float
    mean_path: np.ndarray
    max_path: np.ndarray
    example_paths: np.ndarray


class SchemeComparison(Result, kind="scheme_comparison"):
    """The simulated trials of each scheme: `runs`, or `comparison[name]` for one."""

    runs: tuple[SchemeRuns, ...]
    n: int
    replicates: int
    effect: float
    alpha: float

    def __getitem__(self, name: str) -> SchemeRuns:
        return {run.name: run for run in self.runs}[name]

    def table(self) -> Table:
        rows = [
            {
                "scheme": run.name,
                "mean_imbalance": run.imbalance.mean(),
                "max_imbalance": run.max_path.max(),
                "factor_imbalance": run.factor_imbalance.mean(),
                "predictability": run.predictability.mean(),
                "power": run.power.mean(),
                # Adding zero turns -0.0 into 0.0.
                "power_loss": round(run.ideal_power - run.power.mean(), 7) + 0.0,
            }
            for run in self.runs
        ]
        return Table(columns=tuple(rows[0]), rows=[tuple(row.values()) for row in rows])

    def blocks(self) -> list[Block]:
        return [
            f"{self.replicates} simulated trials of {self.n} patients for each scheme.",
            self.table(),
            "Imbalance is the range of the arm sizes, each divided by its part of the ratio: the "
            "mean at the end, the largest at any time, and the mean at the worst level of a "
            "factor. Predictability is the share of allocations guessed by someone who knows the "
            f"scheme and the past. Power is for an effect of {number(self.effect)} sd at "
            f"two-sided level {self.alpha:g}, adjusted for the factors; its loss is against "
            "perfect balance.",
        ]


def compare_schemes(
    schemes: Mapping[str, Scheme] | Sequence[Scheme],
    *,
    n: int,
    key: Array,
    replicates: int = 10_000,
    patients: object = None,
    effect: float | None = None,
    alpha: float = 0.05,
) -> SchemeComparison:
    """Simulate trials of `n` patients under each scheme (after Oughton's notes, chapter 3).

    Every scheme meets the same patients. Their factors are those of all the schemes together,
    independent with equally likely levels, or resampled from the rows of the frame `patients`.

    Power is Phi(d - z) + Phi(-d - z), with d = `effect` over its standard error in a linear
    model on the arms and the factors, at unit residual sd. It is averaged over the comparisons
    with the scheme's first arm. By default `effect` gives power 0.8 to two equal arms.

    >>> import jax
    >>> from jaxtrials.design import PermutedBlocks
    >>> schemes = {"blocks": PermutedBlocks(lengths=4)}
    >>> runs = compare_schemes(schemes, n=30, replicates=500, key=jax.random.key(0))["blocks"]
    >>> float(runs.max_path.max())
    2.0
    """
    named = _by_name(schemes)
    n = whole("n", n, low=4, high=10**6)
    replicates = whole("replicates", replicates, low=1, high=10**7)
    alpha, sides, dropout = common_options(alpha, sides=2, dropout=0)
    test = PlannedTest(method="normal", alpha=alpha, sides=sides, dropout=dropout)
    if effect is None:
        n_per_arm = (n // 2, n - n // 2)
        effect = detectable_effect_means(sd=1, n_per_arm=n_per_arm, alpha=alpha).effect
    effect = real("effect", effect)

    factors = _all_factors(named.values())
    pool = None if patients is None else level_numbers(patients_in(patients), factors)
    numbers_per_replicate = _numbers_per_replicate(list(named.values()), factors, n)

    runs = []
    for name, scheme in named.items():
        batches = in_batches(
            functools.partial(_simulate_trials, scheme, factors, pool),
            key=key,
            replicates=replicates,
            words_shape=(n, WORDS_PER_PATIENT + len(factors)),
            numbers_per_replicate=numbers_per_replicate,
        )
        runs.append(_collect(batches, name=name, scheme=scheme, n=n, test=test, effect=abs(effect)))
    return SchemeComparison(
        runs=tuple(runs), n=n, replicates=replicates, effect=effect, alpha=alpha
    )


def _by_name(schemes: Mapping[str, Scheme] | Sequence[Scheme] | Scheme) -> dict[str, Scheme]:
    """Return the schemes under the user's names, or else under their descriptions."""
    if isinstance(schemes, Scheme):
        schemes = [schemes]
    members = ordered("schemes", schemes.values() if isinstance(schemes, Mapping) else schemes)
    for scheme in members:
        require_scheme(scheme)

    if isinstance(schemes, Mapping):
        names = [str(name) for name in schemes]
    else:
        names = [scheme.describe() for scheme in members]
    if not names or len(set(names)) < len(names):
        raise InputError("Give one or more schemes, and if two are alike, a dict that names them.")
    return dict(zip(names, members, strict=True))


def _all_factors(schemes: Iterable[Scheme]) -> Factors:
    """Return every factor that any of the schemes has."""
    levels_of: dict[str, tuple[str, ...]] = {}
    for scheme in schemes:
        for name, levels in scheme._factors:
            if name in levels_of and levels_of[name] != levels:
                raise InputError(
                    f"The schemes give {name!r} different levels. List the same ones in the same "
                    "order."
                )
            levels_of[name] = levels
    return tuple(levels_of.items())


def _numbers_per_replicate(schemes: Sequence[Scheme], factors: Factors, n: int) -> int:
    """Bound the size of one trial's design matrix, information matrix and tallies."""
    n_slots = max(len(scheme._slot_arms) for scheme in schemes)
    n_tallies = max(scheme._n_tallies for scheme in schemes)
    n_columns = 1 + n_slots + sum(len(levels) for _, levels in factors)
    return n * n_columns + n_columns**2 + n_slots * n_tallies


@Compiled
def _simulate_trials(
    scheme: Scheme, factors: Factors, pool: Array | None, words: Array
) -> dict[str, Array]:
    """Simulate a trial for each replicate of `words`. `pool` has the levels to resample, if any."""
    scheme_factors = np.array([factors.index(factor) for factor in scheme._factors], "int64")
    n_levels = np.array([len(levels) for _, levels in factors], "int64")

    def draw_levels(level_words: Array) -> Array:
        if pool is None or not factors:
            return level_words % n_levels[None, :]
        return pool[level_words[:, 0] % len(pool)]

    def imbalance(arm_counts: Array) -> Array:
        return jnp.ptp(arm_counts / np.array([scheme.ratio]), axis=1)

    def trial(trial_words: Array) -> dict[str, Array]:
        levels = draw_levels(trial_words[:, WORDS_PER_PATIENT:])
        run = run_scheme(scheme, levels[:, scheme_factors], trial_words[:, :WORDS_PER_PATIENT])
        in_arm = jax.nn.one_hot(run.arms, len(scheme.arms))
        at_level = [jax.nn.one_hot(levels[:, index], size) for index, size in enumerate(n_levels)]

        # The first arm, and each factor's first level, are the references of the linear model.
        intercept = jnp.ones((len(run.arms), 1))
        contrasts = [indicators[:, 1:] for indicators in (*at_level, in_arm)]
        design = jnp.hstack([intercept, *contrasts])

        factor_imbalance = jnp.asarray(jnp.nan)
        if factors:
            counts_by_level = jnp.hstack(at_level).T @ in_arm
            factor_imbalance = imbalance(counts_by_level).max()

        return {
            "counts": in_arm.sum(axis=0).astype("int64"),
            "path": imbalance(in_arm.cumsum(axis=0)),
            "factor_imbalance": factor_imbalance,
            "predictability": run.predictability.mean(),
            "information": design.T @ design,
        }

    return jax.vmap(trial)(words)


def _power(
    information: np.ndarray, n_new_arms: int, test: PlannedTest, effect: float
) -> np.ndarray:
    """Return each trial's mean power, counting as 0 a comparison that it cannot estimate."""
    # An empty level makes the matrix singular. A tiny ridge leaves an estimable contrast's
    # variance as it is, and sends any other's to about 1e8.
    ridge = 1e-9 * np.eye(information.shape[-1])
    covariance = np.linalg.inv(information + ridge)
    variances = np.diagonal(covariance, axis1=1, axis2=2)[:, -n_new_arms:]
    is_estimable = (variances > 0) & (variances < 1e5)

    # Two equal arms of this size would give the same variance.
    n_per_arm = 2 / np.where(is_estimable, variances, 1.0)
    power = test.power(effect, n_per_arm, n_per_arm)
    return np.where(is_estimable, power, 0.0).mean(axis=1)


def _collect(
    batches: Iterable[dict[str, np.ndarray]],
    *,
    name: str,
    scheme: Scheme,
    n: int,
    test: PlannedTest,
    effect: float,
) -> SchemeRuns:
    """Join the batches of trials. Their paths are summarised as they come, to save memory."""
    path_total = np.zeros(n)
    max_path = np.zeros(n)
    example_paths = np.zeros((0, n))
    pieces = collections.defaultdict(list)
    for batch in batches:
        paths = batch["path"]
        path_total += paths.sum(axis=0)
        max_path = np.maximum(max_path, paths.max(axis=0))
        n_examples_wanted = _EXAMPLE_PATHS - len(example_paths)
        example_paths = np.vstack([example_paths, paths[:n_examples_wanted]])

        for field in ("counts", "factor_imbalance", "predictability"):
            pieces[field].append(batch[field])
        # A view would keep the whole batch of paths in memory.
        pieces["imbalance"].append(paths[:, -1].copy())
        pieces["power"].append(_power(batch["information"], len(scheme.arms) - 1, test, effect))

    trials = {field: np.concatenate(arrays) for field, arrays in pieces.items()}
    ideal_sizes = n * np.array(scheme.ratio) / sum(scheme.ratio)
    ideal_power = test.power(effect, ideal_sizes[0], ideal_sizes[1:])
    return SchemeRuns(
        name=name,
        scheme=scheme,
        counts=trials["counts"],
        imbalance=trials["imbalance"],
        factor_imbalance=trials["factor_imbalance"],
        predictability=trials["predictability"],
        power=trials["power"],
        ideal_power=float(ideal_power.mean()),
        mean_path=path_total / len(trials["power"]),
        max_path=max_path,
        example_paths=example_paths,
    )
