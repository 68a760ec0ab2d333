"""The columns of a trial, each declared once.

The table `FIELDS` drives how a column is converted, checked, read from a frame, copied, subset and
padded, and its flag on the command line. To add a column, give it a row here, and name it in
`Trial`: as an attribute, and as an argument of the constructor and of `from_frame`.
"""

import dataclasses
from typing import Literal


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flag:
    """A flag on the command line. A field's flag is its name, as in --sampling-weights."""

    help: str
    takes: Literal["COLUMN", "FORMULA", "LABEL"] = "COLUMN"
    is_required: bool = False
    is_repeatable: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Field:
    """One column of a trial, which has an entry for each row.

    Attributes:
        name: The attribute of `Trial`, and the argument that sets it.
        kind: How it is stored. A "number" is a finite float, and a "matrix" is several of them.
            A "label" is any value, stored as an integer code. A "boolean" is given as 0 or 1.
        role: A "baseline" is known before treatment. An "outcome" follows treatment, so a lost
            patient may lack it. A row whose "weight" is 0 holds no patient. A "design" column
            says how the rows are grouped. An "estimate" is made by a fit, and is never passed in.
        allowed: What a number may be.
        remedy: What an error message advises for a value that is not allowed.
        is_optional: Whether a model may ignore it, and so names it in `uses` if it does not.
        meaning_of_one: What a 1 stands for, to say which of a file's value labels that is.
        if_lost: What stands in for a lost patient's outcome. None takes a seen patient's value.
        padding: What fills a padded row. None copies the first row, so that every function of the
            data stays finite.
        flag: Its flag on the command line, if it has one.
    """

    name: str
    kind: Literal["number", "matrix", "label", "boolean"]
    role: Literal["baseline", "outcome", "weight", "design", "estimate"]
    allowed: Literal["any", "not negative", "0 or 1"] = "any"
    remedy: str = ""
    is_optional: bool = False
    meaning_of_one: str | None = None
    if_lost: int | None = None
    padding: int | None = None
    flag: Flag | None = None


# Results list the columns in this order, so a new one goes at the end.
_TABLE = (
    Field(
        name="x",
        kind="number",
        role="baseline",
        flag=Flag(
            help="The baseline measurement on which patients are allocated.", is_required=True
        ),
    ),
    Field(
        name="y",
        kind="number",
        role="outcome",
        meaning_of_one="the event",
        flag=Flag(help="The outcome; for survival, the time.", is_required=True),
    ),
    Field(
        name="auxiliary",
        kind="number",
        role="baseline",
        is_optional=True,
        flag=Flag(help="A second baseline measurement."),
    ),
    Field(
        name="exposure",
        kind="number",
        role="outcome",
        allowed="not negative",
        remedy="Exposure is each patient's time at risk.",
        is_optional=True,
        flag=Flag(help="Time at risk, for counts."),
    ),
    Field(
        name="event",
        kind="number",
        role="outcome",
        allowed="0 or 1",
        remedy=(
            "Use 1 for an event and 0 for censoring. If 2 is an event and 1 is not, subtract 1."
        ),
        is_optional=True,
        meaning_of_one="the event",
        flag=Flag(help="1 for an event, 0 for censoring."),
    ),
    Field(
        name="covariates",
        kind="matrix",
        role="baseline",
        is_optional=True,
        flag=Flag(help="Such as 'age + C(site)'.", takes="FORMULA"),
    ),
    Field(
        name="weights",
        kind="number",
        role="weight",
        allowed="not negative",
        remedy="Weights are frequencies: how many patients each row stands for.",
        padding=0,
        flag=Flag(help="How many patients a row stands for."),
    ),
    Field(
        name="sampling_weights",
        kind="number",
        role="weight",
        allowed="not negative",
        remedy="A sampling weight is the inverse of a patient's chance of being included.",
        flag=Flag(help="1 / the chance of being included."),
    ),
    Field(
        name="received",
        kind="number",
        role="outcome",
        allowed="0 or 1",
        remedy="Use 1 for the new treatment; for labels, name the standard with standard=.",
        meaning_of_one="the new treatment",
        if_lost=0,
        flag=Flag(help="The treatment taken, if not the rule's."),
    ),
    Field(
        name="cluster",
        kind="label",
        role="design",
        remedy="Give every patient a cluster.",
        flag=Flag(help="Groups of dependent patients."),
    ),
    # The command line takes the arms by their labels, with --arm.
    Field(
        name="treated",
        kind="boolean",
        role="design",
        remedy="Use 1 or True for the new treatment; from a frame, name the arms' labels.",
        meaning_of_one="the new arm",
    ),
    # `from_frame` and the command line find this from the outcomes that are missing.
    Field(
        name="seen",
        kind="boolean",
        role="design",
        remedy="Use 1 or True where the outcome is known.",
    ),
    # The command line takes the cohort as a second file, with --earlier.
    Field(
        name="earlier",
        kind="boolean",
        role="design",
        remedy="Use 1 or True for the earlier cohort.",
    ),
    # Each patient's chance of being seen.
    Field(name="chance", kind="number", role="estimate"),
)

FIELDS = {field.name: field for field in _TABLE}

# The columns that a trial is built from.
ROW_FIELDS = tuple(field.name for field in _TABLE if field.role != "estimate")

NUMERIC_FIELDS = tuple(name for name in ROW_FIELDS if FIELDS[name].kind in ("number", "matrix"))
LABEL_FIELDS = tuple(name for name in ROW_FIELDS if FIELDS[name].kind == "label")
BOOLEAN_FIELDS = tuple(name for name in ROW_FIELDS if FIELDS[name].kind == "boolean")

OUTCOME_FIELDS = tuple(name for name in ROW_FIELDS if FIELDS[name].role == "outcome")
WEIGHT_FIELDS = tuple(name for name in ROW_FIELDS if FIELDS[name].role == "weight")
OPTIONAL_FIELDS = tuple(name for name in ROW_FIELDS if FIELDS[name].is_optional)
