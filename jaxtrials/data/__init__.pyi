from .allocation import Allocation as Allocation
from .arrays import AnyArray as AnyArray, as_scalar as as_scalar, is_traced as is_traced
from .cells import Cell as Cell, is_among as is_among, normalised as normalised, shown as shown
from .columns import Columns as Columns
from .errors import (
    Doubt as Doubt,
    EstimationError as EstimationError,
    InputError as InputError,
    JaxtrialsError as JaxtrialsError,
    as_flag as as_flag,
    collected as collected,
    listing as listing,
    option as option,
    ordered as ordered,
    real as real,
    require_choice as require_choice,
    require_fraction as require_fraction,
    warn as warn,
    whole as whole,
)
from .fields import OPTIONAL_FIELDS as OPTIONAL_FIELDS, ROW_FIELDS as ROW_FIELDS
from .formula import Formula as Formula
from .labels import (
    Label as Label,
    find_column as find_column,
    meant_by as meant_by,
    missing_in as missing_in,
)
from .rules import (
    SMALLEST_ARM as SMALLEST_ARM,
    Rule as Rule,
    binary_rules as binary_rules,
    enforce as enforce,
)
from .source import Source as Source, Step as Step, flow_of as flow_of, named_steps as named_steps
from .trial import Trial as Trial, padded as padded, take_rows as take_rows, unchecked as unchecked
from .value import Value as Value, replaced as replaced
