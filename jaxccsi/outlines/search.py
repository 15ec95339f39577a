"""Change a body's parts, one move at a time, for as long as the evidence grows."""

from operator import attrgetter

from jaxccsi.core.threads import on_all_cores
from jaxccsi.outlines.body import Body
from jaxccsi.outlines.fitting import FIRST_DAMPING, Errors, Fit, descend, settle, solved
from jaxccsi.outlines.moves import moves

MOST_MOVES, FINALISTS = 12, 2
HEAT, FINAL = 4, 10  # the steps that every move gets, and then the best few
WORTHWHILE, HOPELESS = 2.0, 300.0  # a gain in the evidence; a loss after the heat
EVIDENCE = attrgetter("evidence")


def improved(fit: Fit, errors: Errors, wavelength: float) -> Fit:
    fit = settle(fit, errors, FINAL)
    for _ in range(MOST_MOVES):
        outcomes = (_better(fit, errors, list(own)) for own in moves(fit, errors, wavelength))
        if (better := next(filter(None, outcomes), None)) is None:
            break
        fit = better
    return settle(fit, errors, 3 * FINAL)  # a layer's valley is long


def _better(fit: Fit, errors: Errors, starts: list[Body]) -> Fit | None:
    """Moves compete on the linearized data, and only a winner costs solves."""
    heats = on_all_cores(descend, [(body, fit.echoes, errors, HEAT) for body in starts])
    hopeful = [own for own in sorted(heats, key=EVIDENCE) if own.evidence < fit.evidence + HOPELESS]
    jobs = [(own.body, fit.echoes, errors, FINAL, FIRST_DAMPING / 100) for own in hopeful]
    for final in sorted(on_all_cores(descend, jobs[:FINALISTS]), key=EVIDENCE):
        if final.evidence < fit.evidence - WORTHWHILE:
            checked = settle(solved(final.body, fit.echoes, errors), errors, FINAL, solves=3)
            if checked.evidence < fit.evidence - WORTHWHILE:
                return checked
    return None
