"""The version of the package, and that of its file formats."""

from jaxccsi.base.errors import InputError

__version__ = "0.5.0"


NEWEST_VERSION = 5  # of the file formats; every file that is written states it


def known_version(stated: object) -> int:
    """A file's version, which people write as 1, 1.0 or "1"."""
    try:
        version = float(stated)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        version = 0.0
    if version > NEWEST_VERSION:
        raise InputError(
            f"It has format version {version:g}, and this jaxccsi reads up to version "
            f"{NEWEST_VERSION}. Upgrade jaxccsi."
        )
    if version not in range(1, NEWEST_VERSION + 1):
        raise InputError(f"Its format_version is {stated!r}. Set it to a whole number, such as 1.")
    return int(version)
