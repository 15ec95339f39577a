"""What the package raises and warns with. Every message names a cause and a remedy."""

from collections.abc import Collection
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxccsi.result import Result


class InputError(ValueError):
    """A file, an argument or a setting cannot be used as given."""


class SolverError(RuntimeError):
    """A computation met a non-finite value or did not converge."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended an inversion. ``result`` holds the image so far."""

    def __init__(self, message: str, signal: int, result: "Result") -> None:
        super().__init__(message)
        self.signal, self.result = signal, result


class QualityWarning(UserWarning):
    """The computation ran, but its result deserves doubt."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
