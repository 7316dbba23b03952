"""What a report says where few are infected."""

from epikoop.inference.fit import Fit
from epikoop.methods.chance import remedy
from epikoop.report.wording import Finding, day, number


def findings(fit: Fit) -> list[Finding]:
    if (chance := fit.metrics.get("chance_over")) is None:
        return []
    method = fit.method
    in_words = "under 1%" if chance < 0.01 else "more than 99%" if chance > 0.99 else f"{chance:.0%}"
    text = (
        "In that share of the outbreaks simulated from the fit, in whole people, nobody is infected by then."
    )
    if "cases" in {stream.name for stream in (*method.observations.counts, *method.observations.totals)}:
        reported = number(100 * fit.parameters.estimate.get("reporting", method.curve["reporting"].guess), 2)
        text += f" It takes {reported}% of the cases to be reported. If fewer are, the chance is lower."
    carriers = [name for name in method.model.quantities if name in method.system.roles.infected]
    text += f" Infection from {' or '.join(['outside', *carriers])} can start it again."
    if not method.options.noise.has_chance:
        text += f" The fit and its forecast leave chance out, which among so few matters. {remedy(method)}"
    last_day = day(fit, method.observations.days[-1])
    return [(f"The chance that the outbreak is over by {last_day} is {in_words}.", text)]
