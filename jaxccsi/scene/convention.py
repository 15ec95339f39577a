"""The one test of the time convention, for any model that the data can be fitted with."""

from collections.abc import Iterable
from enum import Enum

ROUNDING = 0.025**2  # squared misfits under this tell nothing apart
FITTING = 0.45  # a squared misfit; a model that leaves more explains neither convention
CLEARLY = 2.5  # the factor between two squared misfits that decides

ASK = (
    "For data in exp(-iωt), pass --convention minus, or convention='minus' to read(). "
    "For exp(+iωt), pass 'plus'."
)
CONJUGATED = (
    "The data fit far better when conjugated, so they seem to have the opposite time convention. "
    + ASK
)
UNTOLD = f"The data cannot tell their time convention. {ASK}"


class Convention(Enum):
    AS_GIVEN = "as given"
    OPPOSITE = "opposite"
    UNTOLD = "untold"


def convention_of(misfits: Iterable[tuple[float, float]]) -> Convention:
    """From each model's squared relative misfit of the data as given, and conjugated.

    A model counts if it fits one far better than the other. If none does, or two disagree, the data
    cannot tell.
    """
    votes = {
        Convention.AS_GIVEN if given < conjugated else Convention.OPPOSITE
        for given, conjugated in misfits
        if (least := min(given, conjugated)) < FITTING
        and max(given, conjugated) > CLEARLY * max(least, ROUNDING)
    }
    return votes.pop() if len(votes) == 1 else Convention.UNTOLD
