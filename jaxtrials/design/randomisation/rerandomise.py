"""The randomisation test: compare the trial with others that its own scheme could have made."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrials.data import Columns, Rule, Source, enforce
from jaxtrials.data.arrays import as_numbers
from jaxtrials.data.errors import Doubt, EstimationError, InputError, listing, require_choice, whole
from jaxtrials.data.frames import speak_doubts, speak_of_labels, speak_of_layout
from jaxtrials.design.randomisation import replay
from jaxtrials.design.randomisation.rule import Scheme, position_of, require_scheme
from jaxtrials.engine import DOUBTS, Block, Bullets, Compiled, Result, Table
from jaxtrials.engine.check import Check, as_checks, flag_keys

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
        return Table(names, [tuple(getattr(self, name) for name in names)])

    def headline(self) -> dict[str, Any]:
        (figures,) = super().headline()["rows"]
        return figures | {"n_missing": self.n_missing} | flag_keys(self.checks)

    def blocks(self) -> list[Block]:
        notes = list(self.notes)
        if self.n_missing and not self.checks:  # As a result of an earlier version has it.
            notes.append(_missing_note(self.n_missing))
        if empty := len(self.effects) - self.replicates:
            notes.append(f"{empty} re-runs left an arm without an outcome, and are not counted.")
        if len(self.scheme.arms) > 2:
            notes.append("The null hypothesis is that all arms are alike, not only these two.")
        return [
            f"Randomisation test ({self.alternative}) of the mean outcome, {self.new} less "
            f"{self.standard}, re-running {self.scheme.describe()}.",
            self.table(),
            Bullets(DOUBTS, [check.advice for check in self.checks]),
            Bullets("Notes", notes),
        ]


def randomisation_test(
    frame: Any,
    *,
    scheme: Scheme,
    outcome: str,
    arm: str,
    standard: Any,
    key: Any,
    new: Any = None,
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
    replicates = whole("replicates", replicates, 1, 10**8)
    compared = _compared(scheme, standard, new)
    patients = replay.patients_in(frame)
    n = patients.n_rows
    arrival = np.arange(n) if order is None else _arrival(patients, order)
    arms = replay.level_numbers(patients, ((arm, scheme.arms),))[arrival, 0]
    levels = replay.level_numbers(patients, scheme._factors)[arrival]
    y = as_numbers(patients.values(outcome), f"Column {outcome!r}", patients.source.rows)
    infinite = Rule(f"Column {outcome!r}", np.isinf(y), "is infinite", "Give finite numbers.")
    enforce([infinite], patients.source)
    speak_doubts(patients, [outcome], np.ones(n, bool))
    speak_of_labels(patients, "y", outcome, np.ones(n, bool))
    speak_of_layout(patients, {}, {}, np.ones(n, bool))
    y = y[arrival]
    _require_possible(scheme, levels, arms, arrival)
    seen = ~np.isnan(y)
    groups = [seen & (arms == index) for index in compared]
    for index, group in zip(compared, groups, strict=True):
        if not group.any():
            raise EstimationError(f"Arm {scheme.arms[index]!r} has no outcome to compare.")
    if not seen.all():
        remedy = "If the treatment bears on who is lost, the test is of that too."
        patients.speak(Doubt(_missing_note(int((~seen).sum())), remedy, "lost_outcomes"))
    # Centring keeps ties exact when outcomes are large beside their spread.
    centred = np.where(seen, y - np.median(y[seen]), 0.0)
    effect = float(centred[groups[1]].mean() - centred[groups[0]].mean())

    run = functools.partial(_differences, scheme, levels, centred, seen, np.array(compared))
    size = 4 * n + scheme._n_tallies * len(scheme._slot_arms)
    effects = np.concatenate(list(replay.in_batches(run, key, replicates, (n, 2), size)))
    usable, side = effects[np.isfinite(effects)], _SIDES[alternative]
    if not len(usable):
        raise EstimationError("Every re-run left an arm without an outcome. Use more replicates.")
    # The same difference, summed in another order, must still count as a tie.
    extreme = side(usable) >= side(effect) - 1e-10 * np.abs(centred).max()
    return RandomisationTest(
        scheme=scheme,
        standard=scheme.arms[compared[0]],
        new=scheme.arms[compared[1]],
        alternative=alternative,
        effect=effect,
        p_value=(1 + int(extreme.sum())) / (1 + len(usable)),
        effects=effects,
        n_standard=int(groups[0].sum()),
        n_new=int(groups[1].sum()),
        n_missing=int((~seen).sum()),
        notes=patients.described(Source()).notes,
        checks=as_checks(patients.doubts),
    )


@Compiled
def _differences(scheme: Scheme, levels: Any, y: Any, seen: Any, compared: Any, bits: Any) -> Any:
    def difference(words: Any) -> Any:
        arms, _ = replay.run_scheme(scheme, levels, words)
        standard, new = (jnp.mean(y, where=seen & (arms == compared[i])) for i in (0, 1))
        return new - standard

    return jax.vmap(difference)(bits)


def _missing_note(count: int) -> str:
    return f"{count} patients have no outcome. They are randomised again but join neither mean."


def _compared(scheme: Scheme, standard: Any, new: Any) -> tuple[int, int]:
    first = position_of("standard", standard, scheme.arms)
    if new is None and len(scheme.arms) > 2:
        raise InputError(f"The scheme has the arms {listing(scheme.arms)}. Name one as new.")
    second = 1 - first if new is None else position_of("new", new, scheme.arms)
    if first == second:
        raise InputError(f"standard and new are both {standard!r}. Name two different arms.")
    return first, second


def _arrival(patients: Columns, order: str) -> Any:
    values = replay.complete(patients, order)
    if any(isinstance(value, str) for value in values) or len(set(values)) < len(values):
        raise InputError(
            f"Column {order!r} has text or ties, so it does not fix the order of arrival. Give "
            "distinct numbers or times."
        )
    return np.array(sorted(range(len(values)), key=values.__getitem__))


def _require_possible(scheme: Scheme, levels: Any, arms: Any, arrival: Any) -> None:
    """Refuse a sequence that the scheme cannot produce, as when rows have been sorted."""
    if len(scheme._slot_arms) > len(scheme.arms):
        return  # The rule depends on shares of arms, which the data do not show.
    counts = np.zeros((scheme._n_tallies, len(scheme.arms)), "int64")
    ends: dict[int, set[int]] = {}
    for rows, arm, row in zip(scheme._tallies(np, levels), arms, arrival, strict=True):
        own = counts[rows]
        options = {e for end in ends.get(rows[0], {0}) for e in scheme._possible_ends(own, end)}
        ends[rows[0]] = {end for end in options if scheme._odds(np, own, end)[arm] > 0}
        if not ends[rows[0]]:
            raise InputError(
                f"The scheme could not have put the patient in row {row + 1} (counting from 1) in "
                f"arm {scheme.arms[arm]!r}. Give the scheme that was used and every randomised "
                "patient, in order of arrival, with the arm and levels they had at randomisation."
            )
        counts[rows, arm] += 1
