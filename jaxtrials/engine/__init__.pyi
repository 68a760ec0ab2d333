from .adapter.hooks import require_methods as require_methods
from .check import (
    DOUBTS as DOUBTS,
    Check as Check,
    NotCheckable as NotCheckable,
    as_checks as as_checks,
    flag_keys as flag_keys,
)
from .compiled import Compiled as Compiled, PerRow as PerRow, uncompiled as uncompiled
from .description import (
    Counterfactual as Counterfactual,
    Diagnostics as Diagnostics,
    Flag as Flag,
    Variation as Variation,
)
from .display import (
    PLAIN as PLAIN,
    Block as Block,
    Bullets as Bullets,
    Rounding as Rounding,
    Table as Table,
    number as number,
    p_text as p_text,
)
from .estimand import (
    Estimand as Estimand,
    checked_estimand as checked_estimand,
    estimand_of as estimand_of,
    scale_of as scale_of,
)
from .estimate import Estimate as Estimate
from .fit import VARIANCES as VARIANCES, quiet_fit as quiet_fit
from .fitted import Fitted as Fitted
from .model import Model as Model
from .moment_tests import moment_test as moment_test
from .numerics.algebra import (
    centre_and_scale as centre_and_scale,
    combined as combined,
    cross_product as cross_product,
    mean as mean,
    quantile as quantile,
    quotient as quotient,
    square_root as square_root,
    summed as summed,
)
from .numerics.distributions import array_module as array_module, critical_value as critical_value
from .parameters import Params as Params, Weights as Weights
from .record import Record as Record, picked as picked, unstored as unstored
from .resampling.draws import seed_of as seed_of
from .result import Result as Result
from .results.bootstrap import Bootstrap as Bootstrap, fit_of as fit_of
from .results.fit import Fit as Fit
from .results.patients import describe_patients as describe_patients
from .results.summary import caveat as caveat, rounding_of as rounding_of
from .runtime.functions import (
    as_function as as_function,
    columns_of as columns_of,
    with_functions_frozen as with_functions_frozen,
)
from .runtime.gradients import constant as constant
from .runtime.tracing import require_concrete as require_concrete, transforming as transforming
from .status import Root as Root, Status as Status, first_failure as first_failure
from .traits import Traits as Traits, traits_of as traits_of
from .validation import validate_inputs as validate_inputs
from .variance import sandwich as sandwich, second_moments as second_moments
from .wrapper import Wrapper as Wrapper
