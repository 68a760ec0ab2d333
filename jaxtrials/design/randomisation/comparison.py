"""Comparing schemes by simulation: imbalance, predictability and loss of power."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data.errors import InputError, ordered, real, whole
from jaxtrials.design.randomisation.replay import in_batches, level_numbers, patients_in, run_scheme
from jaxtrials.design.randomisation.rule import Factors, Scheme, require_scheme
from jaxtrials.design.sample_size.power import PlannedTest, common_options
from jaxtrials.design.sample_size.solving import detectable_effect_means
from jaxtrials.engine import Block, Compiled, Record, Result, Table, number

_EXAMPLES = 5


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
                "power_loss": round(run.ideal_power - run.power.mean(), 7) + 0.0,
            }
            for run in self.runs
        ]
        return Table(tuple(rows[0]), [tuple(row.values()) for row in rows])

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
    key: Any,
    replicates: int = 10_000,
    patients: Any = None,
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
    named = _named(schemes)
    n, replicates = whole("n", n, 4, 10**6), whole("replicates", replicates, 1, 10**7)
    test = PlannedTest("normal", *common_options(alpha, 2, 0))
    if effect is None:
        effect = detectable_effect_means(sd=1, n_per_arm=(n // 2, n - n // 2), alpha=alpha).effect
    effect = real("effect", effect)
    factors = _all_factors(list(named.values()))
    pool = None if patients is None else level_numbers(patients_in(patients), factors)
    slots = max(len(scheme._slot_arms) for scheme in named.values())
    columns = 1 + slots + sum(len(levels) for _, levels in factors)
    size = (n + columns) * columns + slots * max(scheme._n_tallies for scheme in named.values())
    runs = []
    for name, scheme in named.items():
        run = functools.partial(_trials, scheme, factors, pool)
        batches = in_batches(run, key, replicates, (n, 2 + len(factors)), size)
        runs.append(_collect(name, scheme, batches, n, test, abs(effect)))
    return SchemeComparison(tuple(runs), n, replicates, effect, test.alpha)


def _named(schemes: Any) -> dict[str, Scheme]:
    if isinstance(schemes, Scheme):
        schemes = [schemes]
    mapping = isinstance(schemes, Mapping)
    members = tuple(schemes.values()) if mapping else ordered("schemes", schemes)
    for scheme in members:
        require_scheme(scheme)
    names = [str(name) for name in schemes] if mapping else [s.describe() for s in members]
    if not names or len(set(names)) < len(names):
        raise InputError("Give one or more schemes, and if two are alike, a dict that names them.")
    return dict(zip(names, members, strict=True))


def _all_factors(schemes: Sequence[Scheme]) -> Factors:
    found: dict[str, tuple[str, ...]] = {}
    for name, levels in (factor for scheme in schemes for factor in scheme._factors):
        if found.setdefault(name, levels) != levels:
            remedy = "List the same ones in the same order."
            raise InputError(f"The schemes give {name!r} different levels. {remedy}")
    return tuple(found.items())


@Compiled
def _trials(scheme: Scheme, factors: Factors, pool: Any, bits: Any) -> dict[str, Any]:
    own = np.array([factors.index(factor) for factor in scheme._factors], "int64")
    sizes = np.array([len(levels) for _, levels in factors], "int64")

    def spread(counts: Any) -> Any:
        return jnp.ptp(counts / np.array([scheme.ratio]), axis=1)

    def trial(words: Any) -> dict[str, Any]:
        if pool is None or not factors:
            levels = words[:, 2:] % sizes[None, :]
        else:
            levels = pool[words[:, 2] % len(pool)]
        arms, guessed = run_scheme(scheme, levels[:, own], words[:, :2])
        in_arm = jax.nn.one_hot(arms, len(scheme.arms))
        at_level = [jax.nn.one_hot(levels[:, i], size) for i, size in enumerate(sizes)]
        design = jnp.hstack([jnp.ones((len(arms), 1)), *(a[:, 1:] for a in (*at_level, in_arm))])
        worst = spread(jnp.hstack(at_level).T @ in_arm).max() if factors else jnp.nan
        return {
            "counts": in_arm.sum(axis=0).astype("int64"),
            "path": spread(in_arm.cumsum(axis=0)),
            "factor_imbalance": worst,
            "predictability": guessed.mean(),
            "information": design.T @ design,
        }

    return jax.vmap(trial)(bits)


def _power(information: Any, n_new_arms: int, test: PlannedTest, effect: float) -> Any:
    """Return each trial's mean power, counting as 0 a comparison that it cannot estimate."""
    # An empty level makes the matrix singular. A trace of ridge leaves an estimable contrast's
    # variance as it is, and sends any other's to about 1e8.
    ridged = information + 1e-9 * np.eye(information.shape[-1])
    variances = np.diagonal(np.linalg.inv(ridged), axis1=1, axis2=2)[:, -n_new_arms:]
    estimable = (variances > 0) & (variances < 1e5)
    per_arm = 2 / np.where(estimable, variances, 1.0)
    return (test.power(effect, per_arm, per_arm) * estimable).mean(axis=1)


def _collect(
    name: str, scheme: Scheme, batches: Any, n: int, test: PlannedTest, effect: float
) -> SchemeRuns:
    total, largest, examples, kept = np.zeros(n), np.zeros(n), np.zeros((0, n)), []
    for batch in batches:
        path = batch.pop("path")
        total, largest = total + path.sum(axis=0), np.maximum(largest, path.max(axis=0))
        examples = np.vstack([examples, path[: _EXAMPLES - len(examples)]])
        power = _power(batch.pop("information"), len(scheme.arms) - 1, test, effect)
        kept.append({**batch, "imbalance": path[:, -1].copy(), "power": power})
    trials = {field: np.concatenate([batch[field] for batch in kept]) for field in kept[0]}
    ideal = n * np.array(scheme.ratio) / sum(scheme.ratio)
    return SchemeRuns(
        name=name,
        scheme=scheme,
        ideal_power=float(test.power(effect, ideal[0], ideal[1:]).mean()),
        mean_path=total / len(trials["power"]),
        max_path=largest,
        example_paths=examples,
        **trials,
    )
