"""What a report calls the columns and the arms."""

import copy
import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from jaxtrials import Trial
from jaxtrials.app.report import terms
from jaxtrials.data import AnyArray, Source, Step, unchecked
from jaxtrials.data.errors import Doubt
from jaxtrials.data.labels import normalised, spelled

PATIENT_ID = "patient id"  # What messages call a row, where rows go by their identifiers.
_REPEATED_ID = "What looks like a patient's id is on several rows, yet each counts as a patient."
_WITHHELD = "A warning about the data names patients, so only the terminal gives it."


class Arms(NamedTuple):
    """The arms' own names. Where the data have only codes, such as 0 and 1, they are empty."""

    standard: str = ""
    new: str = ""

    @classmethod
    def labelled(cls, standard: object, new: object) -> "Arms":
        """Return the names in a column's two labels, unless either is a code or a role."""
        names = [spelled(label) for label in (standard, new)]
        if not all(_is_name(name) for name in names):
            return cls()
        return cls(standard=names[0], new=names[1])

    @property
    def on_standard(self) -> str:
        """The standard treatment, as it is named within a sentence."""
        return self.standard or "the standard treatment"

    @property
    def on_new(self) -> str:
        """The new treatment, as it is named within a sentence."""
        return self.new or "the new treatment"

    @property
    def contrast(self) -> str:
        """The comparison, which says which way round a difference or a ratio is."""
        return f"on {self.on_new} as against {self.on_standard}"

    @property
    def headings(self) -> dict[str, str]:
        """The heading of each arm's column or box, by its role."""
        if not self.new:
            return {"standard": "Standard treatment", "new": "New treatment"}
        return {"standard": f"{self.standard} (standard)", "new": f"{self.new} (new)"}


def _is_name(label: str) -> bool:
    is_code = not any(character.isalpha() for character in label)
    return not is_code and label.lower() not in ("standard", "new", "yes", "no", "true", "false")


class _Anonymous(Source):
    """The source of a trial whose rows go by identifiers, which a report must not print."""

    def rows(self, mask: AnyArray) -> str:
        return "not named here"


@dataclasses.dataclass(frozen=True)
class Names:
    """The words in which a report is written.

    Attributes:
        labels: What to call each column. One that is not here keeps its own name.
        derived: What to call a quantity that an analysis makes from columns, such as a change.
        identifiers: The patients' identifiers, if messages name rows by them.
    """

    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, str] = dataclasses.field(default_factory=dict)
    arms: Arms = dataclasses.field(default_factory=Arms)
    identifiers: tuple[str, ...] = ()

    def label(self, column: str) -> str:
        """Return a column's label, with its own name too if another column has that label."""
        if column in self.derived:
            return self.derived[column]
        if column not in self.labels:
            alike = (name for name in self.labels if normalised(name) == normalised(column))
            column = next(alike, column)
        label = self.labels.get(column, column)
        is_shared = list(self.labels.values()).count(label) > 1
        return f"{label} ({column})" if is_shared else label

    def finding(self, sentence: str, flag: str = "") -> str:
        """Return a finding that was written as the data were read, unless it names a patient."""
        if flag == "repeated_id":
            return _REPEATED_ID
        if PATIENT_ID not in sentence:
            return sentence
        openings = (f"{PATIENT_ID}{plural} {id}" for plural in ("", "s") for id in self.identifiers)
        return _WITHHELD if any(opening in sentence for opening in openings) else sentence

    def notes(self, notes: Iterable[str], doubts: Collection[str]) -> tuple[str, ...]:
        """Return the notes on how the data were read, but for those that are doubts too."""
        return tuple(self.finding(note) for note in notes if note not in doubts)

    def steps(self, steps: Iterable[Step]) -> tuple[Step, ...]:
        """Return the steps of a flow, with labels in the reasons that name a column."""
        reasons = {}
        for column in self.labels:
            for reason in ("no value of {}", "{} is 0"):
                reasons[reason.format(column)] = reason.format(self.label(column))
        return tuple(
            (name, reasons.get(reason, reason), *counts) for name, reason, *counts in steps
        )

    def trial(self, trial: Trial) -> Trial:
        """Return the same patients, with a source from which sentences take these names."""
        return unchecked(trial, source=self._source(trial.source))

    def _source(self, source: Source) -> Source:
        words = terms.in_words(source, self.label)
        named = dataclasses.replace(
            source,
            columns=tuple((field, self.label(column)) for field, column in source.columns),
            covariates=tuple(words.get(column, column) for column in source.covariates),
            terms=tuple(words.get(term, term) for term in source.terms),
            missing=tuple((self.label(column), count) for column, count in source.missing),
            left_out=self.steps(source.left_out),
            doubts=tuple(self._doubt(doubt) for doubt in source.doubts),
            notes=self.notes(source.notes, [doubt.finding for doubt in source.doubts]),
            with_lost=source.with_lost and self.trial(source.with_lost),
        )
        if source.formula is not None:
            formula = copy.copy(source.formula)
            formula.levels = {self.label(name): each for name, each in formula.levels.items()}
            indicators = [words.get(column, column) for column in formula.indicators]
            formula.indicators = dict(zip(indicators, indicators, strict=True))
            named = dataclasses.replace(named, formula=formula)
        return _Anonymous(**vars(named)) if source.row_word == PATIENT_ID else named

    def _doubt(self, doubt: Doubt) -> Doubt:
        return doubt._replace(finding=self.finding(doubt.finding, doubt.name))
