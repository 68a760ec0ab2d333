"""Sentences on two arms' risks, in the arms' own names."""

from jaxtrials.app.report.names import Arms
from jaxtrials.engine.display import Rounding, p_text, with_interval
from jaxtrials.engine.level import percent, shown_level
from jaxtrials.rct import LogisticAnalysis, Proportions

_ONE_DECIMAL = Rounding(se=1)


def observed(result: Proportions, arms: Arms, show: Rounding) -> list[str]:
    """Say how many in each arm had the event, and what follows from that."""

    def among(events: int, patients: int) -> str:
        return f"{events} of {patients} patients ({events / patients:.1%})"

    risks = (
        f"The event occurred in {among(*result.new)} on {arms.on_new}, and in "
        f"{among(*result.standard)} on {arms.on_standard}. The difference in risk is "
        f"{with_interval(result, show=show)}; by the chi-squared test, {p_text(result.p_value)}."
    )
    return [risks, _number_needed(result.effect, *result.conf_int(shown_level()), arms)]


def standardised(result: LogisticAnalysis, arms: Arms) -> list[str]:
    """Say what the risk would be if all the patients had each treatment."""
    params = result.params
    show = Rounding(se=result.stderr["risk_difference"], in_points=True)
    risks = (
        f"Standardised to all the patients, the risk is {show(params['risk_new'])}% on "
        f"{arms.on_new} and {show(params['risk_standard'])}% on {arms.on_standard}, a difference "
        f"of {with_interval(result, 'risk_difference', show)}."
    )
    low, high = result.conf_int(shown_level(), name="risk_difference")
    return [risks, _number_needed(params["risk_difference"], low, high, arms)]


def _number_needed(difference: float, low: float, high: float, arms: Arms) -> str:
    """Give the number needed to treat as a positive number, and its direction in words."""

    def patients(risk_difference: float) -> str:
        return _ONE_DECIMAL(1 / abs(float(risk_difference))) if risk_difference else "infinity"

    if difference == 0:
        estimate = "The risks are equal, so the number needed to treat is infinite"
    else:
        direction = "more" if difference > 0 else "fewer"
        estimate = (
            f"The number needed to treat with {arms.on_new}, for one {direction} patient to have "
            f"the event, is {patients(difference)}"
        )

    if low * high > 0:
        nearer, farther = sorted((low, high), key=abs)
        return f"{estimate} ({percent()} interval {patients(farther)} to {patients(nearer)})."
    return (
        f"{estimate}. The {percent()} interval runs from one event fewer in every {patients(low)} "
        f"patients, through no difference, to one more in every {patients(high)}."
    )
