"""What an inversion returns, and how it is saved and opened."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jaxccsi.core.files import by_suffix, reading, replacing
from jaxccsi.io import netcdf
from jaxccsi.io.measurements import write_measurements
from jaxccsi.results import storage
from jaxccsi.results.migrations import upgraded
from jaxccsi.results.record import Record
from jaxccsi.scene.measurements import Measurements

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """An image with its history. ``permittivity`` and ``conductivity`` (S/m) are (y, x) arrays.

    Attributes:
        background: The complex relative permittivity without the target, at the lowest frequency.
        cost: The cost after each iteration.
        history: Each term's unweighted value after each iteration, and the monitor's; NaN at the
            iterations that have none.
        stage: For each iteration, its index in ``stages``.
        solvers: The solver of each of the ``stages``.
        stop_reason, stop_cause: Why the run ended, in words and as a :class:`Cause`.
        fields: j, e and χ of a contrast-source run on one device. They are not saved.
        parameters: Those that :func:`minimize` fitted. They are not saved.
    """

    def plot(self, path: str | Path | None = None, *, overwrite: bool = False) -> Figure:
        """Draw the image, the convergence and the fit to the data; into a file if one is named."""
        from jaxccsi.results import figures  # Matplotlib is slow to load

        return figures.show(self) if path is None else figures.save(self, Path(path), overwrite)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write NetCDF (``.nc``) or export to MATLAB (``.mat``), atomically."""
        store = by_suffix(storage.WRITERS, Path(path))
        with replacing(Path(path), overwrite) as scratch:
            store(self, scratch)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or SIGHUP ended an inversion. ``result`` holds the image so far."""

    def __init__(self, message: str, signal: int, result: Result) -> None:
        super().__init__(message)
        self.signal, self.result = signal, result


def load(path: str | Path) -> Result:
    """Open a result file, or the image in a checkpoint."""
    with reading(Path(path), "result file"):
        return Result(**vars(storage.from_group(upgraded(netcdf.read(Path(path))))))


def write(content: Measurements | Result, path: str | Path, *, overwrite: bool = False) -> None:
    """Write atomically, in the format that the suffix names.

    Measurements go to ``.nc``, ``.csv``, ``.npz``, ``.mat`` or Touchstone.
    Results go to ``.nc`` or ``.mat``.
    """
    if isinstance(content, Result):
        return content.save(path, overwrite=overwrite)
    write_measurements(content, Path(path), overwrite)
