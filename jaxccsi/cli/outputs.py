"""The one rule for every file that a command writes or deletes.

An input is never replaced. Any other file is replaced only with ``--overwrite``, or if this very
run wrote it earlier and nobody has changed it since. A command claims its files once it has read
its options and inputs, and before it does any work.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from jaxccsi.core.files import is_input, require_writable

Test = Callable[[Path], bool]


@dataclass(frozen=True)
class Outputs:
    overwrite: bool
    _own: set[Path] = field(default_factory=set)

    def claim(self, *paths: Path, is_own: Test | None = None) -> None:
        """Raise unless all of these may be written. ``is_own`` knows one that this run left."""
        for path in paths:
            self.reserve(path, is_own)
            require_writable(path, self.may_replace(path))

    def reserve(self, path: Path, is_own: Test | None = None) -> None:
        """The same for a file that the command can do without, so that it never raises."""
        if is_own and path.is_file() and is_own(path):
            self._own.add(path)

    def may_replace(self, path: Path) -> bool:
        return (self.overwrite or path in self._own) and not is_input(path)

    def remove(self, path: Path) -> None:
        """Delete a file that the new outputs have made stale, if the rule allows."""
        if path.is_file() and self.may_replace(path):
            path.unlink()
