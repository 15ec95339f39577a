"""A folder of entries, of which none can come back damaged.

An entry appears by an atomic rename and is used only if its checksum holds, so a damaged,
read-only or shared folder costs time and nothing else.
"""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

CHECKSUM_BYTES = 32


@dataclass(frozen=True)
class Folder:
    path: Path
    limit: float  # bytes, together with the folders of other kinds beside it

    def get(self, name: str) -> bytes | None:
        with suppress(OSError):
            stored = self._entry(name).read_bytes()
            if stored[:CHECKSUM_BYTES] == _checksum(name, content := stored[CHECKSUM_BYTES:]):
                with suppress(OSError):
                    os.utime(self._entry(name))
                return content
        return None

    def put(self, name: str, content: bytes) -> None:
        with suppress(OSError):
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            scratch = self._entry(name).with_suffix(f".{os.getpid()}.partial")
            scratch.write_bytes(_checksum(name, content) + content)
            scratch.replace(self._entry(name))

    def trim(self) -> None:
        """Drop the entries that were used longest ago, down to the limit."""
        room = self.limit
        with suppress(OSError):
            entries = [(entry.stat(), entry) for entry in self.path.parent.glob("*/*-cache*")]
            for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
                if (room := room - status.st_size) < 0:
                    entry.unlink(missing_ok=True)

    def _entry(self, name: str) -> Path:
        return self.path / f"{name}-cache"


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
