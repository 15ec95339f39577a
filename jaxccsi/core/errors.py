"""What the package raises and warns with. Every message names a cause and a remedy."""

from collections.abc import Collection
from enum import StrEnum
from typing import TypeVar

Choice = TypeVar("Choice", bound=StrEnum)


class InputError(ValueError):
    """A file, an argument or a setting cannot be used as given."""


class SolverError(RuntimeError):
    """A computation met a non-finite value or did not converge."""


class QualityWarning(UserWarning):
    """The computation ran, but its result deserves doubt."""


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")


def choice(name: str, value: str, choices: type[Choice]) -> Choice:
    require_choice(name, value, list(choices))
    return choices(value)
