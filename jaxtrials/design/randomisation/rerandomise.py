"""The randomisation test: compare the trial with others that its own scheme could have made."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrials.data import AnyArray, Columns, Rule, Source, enforce
from jaxtrials.data.arrays import as_numbers
from jaxtrials.data.errors import Doubt, EstimationError, InputError, listing, require_choice, whole
from jaxtrials.data.frame_warnings import warn_of_labels, warn_of_layout, warn_of_missing_codes
from jaxtrials.design.randomisation.base_scheme import Scheme, require_scheme
from jaxtrials.design.randomisation.labels import position_of
from jaxtrials.design.randomisation.patients import arrival_order, level_numbers, patients_in
from jaxtrials.design.randomisation.replay import WORDS_PER_PATIENT, in_batches, run_scheme
from jaxtrials.engine import DOUBTS, Block, Bullets, Compiled, Result, Table
from jaxtrials.engine.check import Check, as_checks, flag_keys

# For each alternative, the statistic of an effect that is larger when it is more extreme.
_SIDES: dict[str, np.ufunc] = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}


class RandomisationTest(Result, kind="randomisation_test"):
    """The observed difference in means, its p-value, and the `effects` of the re-runs.

    A re-run that leaves an arm without an outcome has no difference: its effect is NaN.
    """

    scheme: Scheme
    standard: str
    new: str
    alternative: str
    effect: float
    p_value: float
    effects: np.ndarray
    n_standard: int
    n_new: int
    n_missing: int
    notes: tuple[str, ...] = ()
    checks: tuple[Check, ...] = ()

    @property
    def replicates(self) -> int:
        """The number of re-runs that the p-value rests on."""
        return int(np.isfinite(self.effects).sum())

    @property
    def monte_carlo_se(self) -> float:
        """The standard error of the p-value that comes from using finitely many re-runs."""
        return math.sqrt(self.p_value * (1 - self.p_value) / self.replicates)

    def table(self) -> Table:
        names = ("effect", "p_value", "monte_carlo_se", "replicates", "n_standard", "n_new")
        row = tuple(getattr(self, name) for name in names)
        return Table(columns=names, rows=[row])

    def headline(self) -> dict[str, Any]:
        (figures,) = super().headline()["rows"]
        return figures | {"n_missing": self.n_missing} | flag_keys(self.checks)

    def blocks(self) -> list[Block]:
        notes = list(self.notes)
        # A result stored by an earlier version has no check to report its missing outcomes.
        if self.n_missing and not self.checks:
            notes.append(_missing_note(self.n_missing))
        n_empty = len(self.effects) - self.replicates
        if n_empty:
            notes.append(f"{n_empty} re-runs left an arm without an outcome, and are not counted.")
        if len(self.scheme.arms) > 2:
            notes.append("The null hypothesis is that all arms are alike, not only these two.")
        return [
            f"Randomisation test ({self.alternative}) of the mean outcome, {self.new} less "
            f"{self.standard}, re-running {self.scheme.describe()}.",
            self.table(),
            Bullets(title=DOUBTS, items=[check.advice for check in self.checks]),
            Bullets(title="Notes", items=notes),
        ]


def randomisation_test(
    frame: object,
    *,
    scheme: Scheme,
    outcome: str,
    arm: str,
    standard: object,
    key: Array,
    new: object = None,
    order: str | None = None,
    replicates: int = 10_000,
    alternative: str = "two-sided",
) -> RandomisationTest:
    """Test that treatment changed nobody's outcome, by running the trial's scheme again.

        p = (1 + re-runs at least as extreme as the trial) / (1 + re-runs)

    The statistic is the mean outcome of `new` less that of `standard`; two-sided, its absolute
    value. Outcomes, factors and the order of arrival stay fixed, and no model is assumed. Give
    every randomised patient, in order of arrival or with that `order` as a column. One whose
    outcome is missing keeps their place in the sequence. `new` is needed with several arms.

    >>> import jax
    >>> from jaxtrials.design import PermutedBlocks
    >>> frame = {"arm": list("ABBAABAB"), "y": [1, 5, 6, 2, 1, 7, 3, 5]}
    >>> test = randomisation_test(
    ...     frame, scheme=PermutedBlocks(lengths=4, arms=["A", "B"]),
    ...     outcome="y", arm="arm", standard="A", key=jax.random.key(0),
    ... )
    >>> test.effect, abs(test.p_value - 2 / 36) < 0.01
    (4.0, True)
    """
    require_scheme(scheme)
    require_choice("alternative", alternative, _SIDES)
    replicates = whole("replicates", replicates, low=1, high=10**8)
    standard_arm, new_arm = _compared_arms(scheme, standard, new)

    patients = patients_in(frame)
    arrival = arrival_order(patients, order)
    arm_factor = (arm, scheme.arms)
    arms = level_numbers(patients, (arm_factor,))[arrival, 0]
    levels = level_numbers(patients, scheme._factors)[arrival]
    y = _outcomes(patients, outcome)[arrival]
    _require_possible(scheme, levels, arms, arrival)

    has_outcome = ~np.isnan(y)
    in_standard = has_outcome & (arms == standard_arm)
    in_new = has_outcome & (arms == new_arm)
    for index, in_arm in [(standard_arm, in_standard), (new_arm, in_new)]:
        if not in_arm.any():
            raise EstimationError(f"Arm {scheme.arms[index]!r} has no outcome to compare.")
    n_missing = int((~has_outcome).sum())
    if n_missing:
        remedy = "If the treatment bears on who is lost, the test is of that too."
        patients.warn(Doubt(finding=_missing_note(n_missing), remedy=remedy, name="lost_outcomes"))

    # Centring keeps ties exact when outcomes are large beside their spread.
    centred = np.where(has_outcome, y - np.median(y[has_outcome]), 0.0)
    effect = float(centred[in_new].mean() - centred[in_standard].mean())

    compared = np.array([standard_arm, new_arm])
    batches = in_batches(
        functools.partial(_rerun_effects, scheme, levels, centred, has_outcome, compared),
        key=key,
        replicates=replicates,
        words_shape=(len(y), WORDS_PER_PATIENT),
        numbers_per_replicate=4 * len(y) + scheme._n_tallies * len(scheme._slot_arms),
    )
    effects = np.concatenate(list(batches))
    # The same difference, summed in another order, must still count as a tie.
    tolerance = 1e-10 * np.abs(centred).max()

    return RandomisationTest(
        scheme=scheme,
        standard=scheme.arms[standard_arm],
        new=scheme.arms[new_arm],
        alternative=alternative,
        effect=effect,
        p_value=_p_value(effect, effects, alternative=alternative, tolerance=tolerance),
        effects=effects,
        n_standard=int(in_standard.sum()),
        n_new=int(in_new.sum()),
        n_missing=n_missing,
        notes=patients.described(Source()).notes,
        checks=as_checks(patients.doubts),
    )


@Compiled
def _rerun_effects(
    scheme: Scheme, levels: Array, y: Array, has_outcome: Array, compared: Array, words: Array
) -> Array:
    """Return the difference in means of the two `compared` arms, for each replicate of `words`."""

    def effect(trial_words: Array) -> Array:
        arms = run_scheme(scheme, levels, trial_words).arms
        standard_mean = jnp.mean(y, where=has_outcome & (arms == compared[0]))
        new_mean = jnp.mean(y, where=has_outcome & (arms == compared[1]))
        return new_mean - standard_mean

    return jax.vmap(effect)(words)


def _p_value(effect: float, effects: np.ndarray, *, alternative: str, tolerance: float) -> float:
    usable = effects[np.isfinite(effects)]
    if not len(usable):
        raise EstimationError("Every re-run left an arm without an outcome. Use more replicates.")
    statistic = _SIDES[alternative]
    is_as_extreme = statistic(usable) >= statistic(effect) - tolerance
    return (1 + int(is_as_extreme.sum())) / (1 + len(usable))


def _missing_note(count: int) -> str:
    return f"{count} patients have no outcome. They are randomised again but join neither mean."


def _compared_arms(scheme: Scheme, standard: object, new: object) -> tuple[int, int]:
    """Return the numbers of the standard arm and the new one."""
    standard_arm = position_of("standard", standard, scheme.arms)
    if new is None:
        if len(scheme.arms) > 2:
            raise InputError(f"The scheme has the arms {listing(scheme.arms)}. Name one as new.")
        return standard_arm, 1 - standard_arm

    new_arm = position_of("new", new, scheme.arms)
    if new_arm == standard_arm:
        raise InputError(f"standard and new are both {standard!r}. Name two different arms.")
    return standard_arm, new_arm


def _outcomes(patients: Columns, column: str) -> AnyArray:
    """Return the outcomes, NaN where missing, and warn of anything doubtful in the data."""
    described = f"Column {column!r}"
    y = as_numbers(patients.values(column), described, patients.source.rows)
    finite = Rule(
        field=described, broken=np.isinf(y), problem="is infinite", remedy="Give finite numbers."
    )
    enforce([finite], patients.source)

    every_row = np.ones(patients.n_rows, bool)
    warn_of_missing_codes(patients, [column], every_row)
    warn_of_labels(patients, "y", column, every_row)
    warn_of_layout(patients, {}, {}, every_row)
    return y


def _require_possible(
    scheme: Scheme, levels: np.ndarray, arms: np.ndarray, arrival: np.ndarray
) -> None:
    """Refuse a sequence that the scheme cannot produce, as when rows have been sorted."""
    if len(scheme._slot_arms) > len(scheme.arms):
        return  # The rule depends on shares of arms, which the data do not show.

    all_counts = np.zeros((scheme._n_tallies, len(scheme.arms)), "int64")
    # Block lengths are not in the data, so follow every place where a stratum's block may end.
    block_ends: dict[int, set[int]] = {}
    for tallies, arm, row in zip(scheme._tallies(np, levels), arms, arrival, strict=True):
        stratum = tallies[0]
        counts = all_counts[tallies]
        ends = set()
        for previous_end in block_ends.get(stratum, {0}):
            ends.update(scheme._possible_ends(counts, previous_end))

        block_ends[stratum] = {end for end in ends if scheme._odds(np, counts, end)[arm] > 0}
        if not block_ends[stratum]:
            raise InputError(
                f"The scheme could not have put the patient in row {row + 1} (counting from 1) in "
                f"arm {scheme.arms[arm]!r}. Give the scheme that was used and every randomised "
                "patient, in order of arrival, with the arm and levels they had at randomisation."
            )
        all_counts[tallies, arm] += 1
