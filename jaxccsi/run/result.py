"""What an inversion returns, and how it is saved and opened."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import by_suffix, reading, replacing
from jaxccsi.io import netcdf
from jaxccsi.io.measurements import write_measurements
from jaxccsi.run import storage
from jaxccsi.run.migrations import upgraded
from jaxccsi.run.record import Record
from jaxccsi.scene.grid import Region
from jaxccsi.scene.measurements import Measurements

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result(Record):
    """An image with its history. ``permittivity`` and ``conductivity`` (S/m) are (y, x) arrays.

    In 3-D they are (z, y, x).

    Attributes:
        background: The complex relative permittivity without the target, at the lowest frequency.
        cost: The cost after each iteration.
        history: Each term's unweighted value after each iteration, and the monitor's; NaN at the
            iterations that have none.
        stage: For each iteration, its index in ``stages``.
        solvers: The solver of each of the ``stages``.
        stop_reason, stop_cause: Why the run ended, in words and as a ``Cause``.
        reference_frequency: In Hz, at which a dispersive image is given; ``at`` gives any other.
        assessment: Whether to trust it.
        calibration: What was fitted to the empty tank, if anything.
        permittivity_std, conductivity_std: One standard deviation, if it was estimated.
        permittivity_change, conductivity_change: Since a ``Baseline``.
        permittivity_change_std, conductivity_change_std: One standard deviation of those.
        point_spread: If one was asked for.
        indicator: From ``focus``: where something is, from 0 to 1. The permittivity and the
            conductivity are then only the background's, and files leave them out.
        regions: Of a sharp image, with their numbers. If the data spoke against them, this is None,
            and ``settings["no_regions"]`` says why.
        fields: j, e and χ of the last solver, in one process. They are not saved.
        parameters: Those of a parametrized contrast, as fitted. They are not saved.
        variables: Those of each term that has any, by its name. From a file, any other container
            comes back as a dictionary or a list.
        grid, dispersion: As in ``Image``.
        frequencies: Those of the data, in Hz.
        seconds: How long the run took.
        settings: Every setting of the run, as stored in its file.
        notes: What was warned of while the data were read.
    """

    def plot(
        self,
        path: str | Path | None = None,
        *,
        overwrite: bool = False,
        slices: Mapping[str, float] | None = None,
    ) -> Figure:
        """Draw the image, the convergence and the fit to the data.

        Args:
            path: A ``.png``, ``.pdf`` or ``.svg`` file to draw into, in place of the screen.
            overwrite: Replace that file if it exists.
            slices: In 3-D, where to cut, as in ``{"z": 0.01}`` in m; by default through the
                strongest contrast.
        """
        from jaxccsi.run import figures  # Matplotlib is slow to load

        draw = partial(figures.draw_result, result=self, slices=slices or {})
        return figures.render(draw, path, overwrite, self)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write it atomically.

        Args:
            path: NetCDF (``.nc``), or an export to MATLAB (``.mat``) or ParaView (``.vti``).
            overwrite: Replace the file if it exists.
        """
        store = by_suffix(storage.WRITERS, Path(path))
        with replacing(Path(path), overwrite) as scratch:
            store(self, scratch)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, SIGTERM or SIGHUP ended an inversion. ``result`` holds the image so far.

    Args:
        message: What to print.
        signal: The number of the signal.
        is_saved: Whether a checkpoint holds that image.
    """

    def __init__(self, message: str, signal: int, result: Result, is_saved: bool = False) -> None:
        super().__init__(message)
        self.signal, self.result, self.is_saved = signal, result, is_saved

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.signal, self.result), vars(self)


def load(path: str | Path) -> Result:
    """Open the result file at ``path``, or the image in a checkpoint."""
    with reading(Path(path), "result file"):
        root = netcdf.read(Path(path), groups=(storage.HISTORY_PREFIX,))
        return Result(**vars(storage.from_group(upgraded(root))))


def write(content: Measurements | Result, path: str | Path, *, overwrite: bool = False) -> None:
    """Write atomically, in the format that the suffix names.

    Measurements go to ``.nc``, ``.csv``, ``.npz``, ``.mat`` or Touchstone.
    Results go to ``.nc``, ``.mat`` or ``.vti``.

    Args:
        content: Measurements or a result.
        path: The file.
        overwrite: Replace it if it exists.
    """
    if isinstance(content, Result):
        return content.save(path, overwrite=overwrite)
    write_measurements(content, Path(path), overwrite)


def load_region(path: Path) -> Region:
    """The cells at which a NetCDF file's variable ``inside`` is not zero."""
    with reading(path, "NetCDF mask"):
        region = storage.grid_from_group(netcdf.read(path)).region
        if region is None:
            raise InputError(
                "A mask needs the variable 'inside' over x and y, with some cells set."
            )
        return region
