"""From measurements and settings to G, Φ and the incident field on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import complex_dtype
from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.parallel import on_all_cores, on_all_processes, serial_blas
from jaxccsi.base.progress import doing
from jaxccsi.base.resources import memory_limit, require_memory
from jaxccsi.forward import receivers
from jaxccsi.forward.confined import Confined, nodes_of, support_of
from jaxccsi.forward.contrast import Curve, Spectrum
from jaxccsi.forward.convolution import Convolution
from jaxccsi.forward.embedded import embedded_antennas
from jaxccsi.forward.fdfd import SparseSolve
from jaxccsi.forward.operators import Dense, Operator
from jaxccsi.forward.receivers import Sampled
from jaxccsi.forward.sharding import AXES, Shard
from jaxccsi.instrument import calibration
from jaxccsi.instrument.calibration import Calibration, Estimated, Model
from jaxccsi.instrument.diagnosis import (
    UNEXPLAINED,
    act_on_doubts,
    diagnose,
    require_fitting_background,
    require_right_unit,
)
from jaxccsi.instrument.faults import Faults, Scan
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.instrument.ports import PortFit, Ports, fitted_ports
from jaxccsi.instrument.stations import with_model
from jaxccsi.instrument.weights import noise_weights
from jaxccsi.physics.antennas import Instrument, Space, direct_field
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.physics.spreading import echo_factors, flattened, wave_medium
from jaxccsi.scene.grid import Grid, mesh
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.scene.phantoms import Phantom, in_background
from jaxccsi.scene.units import hertz, length

Share = tuple[slice, slice]  # of the frequencies and the sources
Incident = Complex[np.ndarray, "frequency source component *node"]


# Arrays of the size (frequency, source, component, *node) that an inversion holds at its peak.
STACKS_AT_PEAK = 18


class Assembly(NamedTuple):
    green: Operator
    receivers: Operator
    incident: Callable[[Share], Incident]  # divided by the scale
    scale: float
    instrument: Instrument | None = None
    direct: Samples | None = None  # unit sources at the receivers


@dataclass(frozen=True)
class Setup:
    """All that defines a problem except its grid, so that it can be built on another."""

    data: Measurements
    calibration: Calibration
    background: Phantom
    spectrum: Spectrum  # how the contrast may vary with frequency
    solver: str
    dtype: np.dtype
    tolerance: float = 1e-5
    is_new: bool = True  # its data have yet to be checked
    ports: PortFit | None = None  # the flaws of the instrument, which ``data`` no longer have
    weights: Float[np.ndarray, "frequency source receiver"] | None = None
    subcell: bool = False
    shard: Shard = Shard.NO
    estimated: Estimated | None = None  # the strengths, if ``calibration`` only starts them
    direct: Samples | None = None  # what was taken from the total field, if gains are estimated
    faulty: Freedom | None = None  # the gains that have changed since the calibration

    def __post_init__(self) -> None:
        require_choice("solver", self.solver, ("fft", "fdfd"))
        if not 1e-8 <= self.tolerance < 1:
            raise InputError(f"Φ's tolerance must lie between 1e-8 and 1, not {self.tolerance}.")
        if self.solver == "fdfd" and self.data.dimension == 3:
            raise InputError("The sparse solver 'fdfd' is 2-D only. Use 'fft' for 3-D data.")
        if not self.background.shapes:
            return
        if self.data.enclosure or self.data.dimension == 3:
            raise InputError("Known objects go with neither a metal wall nor 3-D. Leave them out.")
        if self.solver != "fdfd":
            raise InputError("An inhomogeneous background needs the solver 'fdfd'.")
        is_shaped = self.data.spreads or isinstance(self.calibration, calibration.Multipole)
        if self.data.source_type == "plane" or is_shaped:
            raise InputError(
                "In an inhomogeneous background the sources are plain line currents or dipoles. "
                "Use line sources, calibrated on the opposite receiver or over an arc."
            )

    @classmethod
    def of(
        cls,
        data: Measurements,
        solver: str,
        precision: str | None,
        chosen: Calibration | Ports | PortFit | str | None,
        background: Phantom | None,
        tolerance: float,
        basis: Sequence[Curve] | None = None,
        reference: float | None = None,
        material: str = "paper",
    ) -> Setup:
        background = background or Phantom((), data.background)
        data, dtype = in_background(data, background), complex_dtype(precision)
        if not background.shapes:
            require_right_unit(data)
        ports = fitted_ports(data, chosen, among_objects=bool(background.shapes))
        if ports is None:
            chosen, weights = calibration.resolve(chosen, data), None  # type: ignore[arg-type]
            data = with_model(data, "coupled") if data.antenna_model == "coupled" else data
        else:
            act_on_doubts(ports.doubts, data)
            data, chosen = ports.apply(data), calibration.Known()
            background, weights = (
                replace(background, background=data.background),
                noise_weights(data, ports),
            )
        require_choice("material model", material, ("paper", "subcell"))
        if material == "subcell" and solver != "fft":
            raise InputError("The material model 'subcell' needs the solver 'fft'.")
        spectrum = Spectrum.of(data, basis, reference, background)
        return cls(
            data,
            chosen,
            background,
            spectrum,
            solver,
            dtype,
            tolerance,
            ports=ports,
            weights=weights,
            subcell=material == "subcell",
        )

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.data.polarization]

    @property
    def freedom(self) -> Freedom | None:
        """The gains that are fitted with the image."""
        if self.faulty is not None or not self.estimated:
            return self.faulty
        return Freedom(frozenset(range(len(self.data.transmitters) * self.estimated.per_source)))

    @cached_property
    def scan(self) -> Scan:
        """Without an empty scan, the direct wave is that of the model."""
        data, direct = self.data, self.direct
        if direct is None and data.incident is not None:
            direct = data.incident / echo_factors(data)
        elif direct is None:
            model = cache(partial(direct_field, data))
            amplitudes = calibration.calibrate(data, self.calibration, model)
            direct = amplitudes[..., [amplitudes.shape[-1] // 2]] * model(0) / echo_factors(data)
        return Scan(data, data.mask * direct, self.weights, self.freedom, self.ports)

    def with_gains(self, freedom: Freedom | None) -> Setup:
        """With these gains fitted together with the image."""
        return replace(self, direct=self.scan.direct, faulty=freedom, is_new=False)

    def mended(self, faults: Faults) -> Setup:
        scan = self.scan
        data = faults.mended(scan)
        weights = noise_weights(data, self.ports) if self.ports else self.weights
        changed = {"direct": scan.direct, "faulty": faults.freedom, "weights": weights}
        mended = replace(self, data=data, **changed)  # type: ignore[arg-type]
        return mended.at(data.frequencies[data.mask.any(axis=(1, 2))])

    def isolated(self, grid: Grid) -> Setup:
        """With the target's echo alone in its data, as the operators model it. Call it once."""
        data, chosen = self.data, self.calibration
        estimated = chosen if isinstance(chosen, Estimated) else None
        if not (data.total_only or estimated):
            return replace(self, data=flattened(data)) if data.spreads else self
        model: Model = cache(partial(direct_field, data))
        if self.background.shapes:
            unit = np.where(data.coincident, 0, np.asarray(self.assemble(grid).direct))
            model = lambda order: unit  # noqa: E731
        act_on_doubts(diagnose(data, model(0)), data)
        amplitudes = calibration.calibrate(data, chosen, model)
        direct = amplitudes * model(0) * data.mask
        echo = replace(data, scattered=data.total - direct, incident=None, total_only=False)
        direct = direct / echo_factors(data)
        return replace(
            self,
            data=flattened(echo),
            calibration=calibration.Known(amplitudes[..., 0]),
            estimated=estimated,
            direct=direct if estimated else None,
        )

    @doing("Building the operators")
    @serial_blas()
    def assemble(self, grid: Grid) -> Assembly:
        require_usable(grid, self.data, self.dtype)
        assembly = self._embedded(grid) if self.background.shapes else self._analytic(grid)
        return assembly._replace(green=Confined.build(assembly.green, grid, self.data, self.dtype))

    def _analytic(self, grid: Grid) -> Assembly:
        data = self.data
        green = (
            Convolution.build(grid, data, self.dtype) if self.solver == "fft" else self._fdfd(grid)
        )
        model = cache(partial(direct_field, data))
        instrument, scale = self.calibrated(model)
        is_joint = self.shard in AXES and jax.process_count() > 1
        workers = on_all_processes if is_joint else on_all_cores
        phi = receivers.analytic(data, grid, self.tolerance, self.dtype, workers)
        return Assembly(
            green, phi, partial(self.incident, grid, instrument), scale, instrument, model(0)
        )

    def _embedded(self, grid: Grid) -> Assembly:
        """Among known objects, the antennas' fields come from the FDFD operator too."""

        green = self._fdfd(grid, self.data.antennas)
        unit, direct, rows = embedded_antennas(green, self.data, grid)
        instrument, scale = self.calibrated(lambda order: direct)
        support = support_of(grid, self.physics)
        incident = (instrument.amplitudes[..., None, None] * unit * support).astype(self.dtype)
        phi = receivers.Receivers.compress(
            Sampled(None, rows * support, (None, None)), self.tolerance, self.dtype
        )
        return Assembly(green, phi, incident.__getitem__, scale, instrument, direct)

    def _fdfd(self, grid: Grid, enclosed: Points | None = None) -> SparseSolve:

        scene = replace(self.background, background=wave_medium(self.data))
        return SparseSolve.build(
            grid, self.data.frequencies, scene, self.physics, self.dtype, enclosed
        )

    def at(self, frequencies: np.ndarray) -> Setup:
        """The same set-up at some of its frequencies."""
        chosen, rows = self.calibration, np.isin(self.data.frequencies, frequencies)
        if isinstance(chosen, calibration.Known) and np.ndim(chosen.amplitude) >= 2:
            chosen = calibration.Known(np.asarray(chosen.amplitude)[rows])
        weights, direct = (
            None if array is None else array[rows] for array in (self.weights, self.direct)
        )
        changed = {"calibration": chosen, "weights": weights, "direct": direct, "is_new": False}
        return replace(self, data=self.data.select(frequencies), **changed)  # type: ignore[arg-type]

    def with_instrument(self, instrument: Instrument, scale: float) -> Setup:
        """For other antennas, whose amplitudes are relative to ``scale``.

        The operators model ideal receivers, so their gains go from the data into the weights.
        """
        data, gains = self.data, instrument.gains[:, None].astype(complex)
        inverse = 1 / np.where(gains != 0, gains, np.inf)
        has_directions = data.transmitter_directions is not None
        data = replace(
            data,
            transmitters=instrument.transmitters,
            receivers=instrument.receivers,
            transmitter_directions=instrument.transmitter_directions if has_directions else None,
            receiver_directions=instrument.receiver_directions if self.physics.is_vector else None,
            scattered=inverse * data.scattered,
            incident=None if data.incident is None else inverse * data.incident,
            mask=data.mask & (gains != 0),
        )
        weights = self.weights
        if np.any(np.abs(gains) != 1):
            factors = np.broadcast_to(np.where(gains != 0, np.abs(gains), 1.0), data.mask.shape)
            weights = factors * (1.0 if weights is None else weights)
        known = calibration.Known(float(scale) * instrument.amplitudes.astype(complex))
        return replace(self, data=data, calibration=known, weights=weights, is_new=False)

    def calibrated(self, model: Model) -> tuple[Instrument, float]:
        """The instrument with amplitudes relative to the largest, and the largest."""
        amplitudes = calibration.calibrate(self.data, self.calibration, model)
        if self.is_new and not isinstance(self.calibration, calibration.Known):
            is_default = self.calibration is calibration.DEFAULT
            doubts = diagnose(self.data, model(0))
            if is_default and doubts in ([], [UNEXPLAINED]) and not self.background.shapes:
                require_fitting_background(self.data)
            act_on_doubts(doubts, self.data, is_default)
        scale = float(np.abs(amplitudes).max())
        return Instrument.of(self.data)._replace(amplitudes=amplitudes / scale), scale

    def incident(self, grid: Grid, instrument: Instrument, share: Share) -> Incident:
        frequencies, sources = share
        some = instrument._replace(
            transmitters=instrument.transmitters[sources],
            transmitter_directions=instrument.transmitter_directions[sources],
        )
        support, amplitudes = support_of(grid, self.physics), instrument.amplitudes[share]
        nodes = nodes_of(grid, self.physics, support)
        fields = np.zeros((*amplitudes.shape[:2], *support.shape), self.dtype)

        def fill(field: np.ndarray, space: Space, multipoles: np.ndarray) -> None:
            for component, points in enumerate(nodes):
                field[:, component][:, support[component]] = sum(
                    weights[:, None] * space.emitted(some, points, order)[component]
                    for order, weights in enumerate(multipoles.T, -(multipoles.shape[-1] // 2))
                )

        on_all_cores(fill, zip(fields, Space.of(self.data)[frequencies], amplitudes, strict=True))
        return fields


def require_usable(grid: Grid, data: Measurements, dtype: np.dtype) -> None:
    if len(grid.shape) != data.dimension:
        raise InputError(
            f"The data are {data.dimension}-D, but the domain is {len(grid.shape)}-D. "
            f"Give it with {2 * data.dimension} numbers."
        )
    require_room(grid, data, dtype)
    if not grid.inside.any():
        raise InputError(f"No cell lies in the domain ({grid}). Use smaller cells.")
    # The components of a vector field reach half a cell beyond the far sides.
    if (inside := grid.contains(data.antennas, margin=grid.cell / 2)).any():
        position = ", ".join(f"{value:.6g}" for value in data.antennas[inside][0])
        raise InputError(
            f"The antenna at ({position}) m lies inside the domain ({grid}). Choose a smaller "
            "domain or a round one, or check the units of the domain and the antennas."
        )
    if not is_within_wall(grid, data):
        raise InputError(
            f"The domain ({grid}) reaches beyond the wall. Choose a smaller domain or a round one."
        )
    wavelength = data.background.wavelength(data.frequencies[-1])
    if grid.cell > wavelength / 2:
        raise InputError(
            f"Cells of {length(grid.cell)} cannot carry the wavelength of "
            f"{length(wavelength)} at {hertz(data.frequencies[-1])}. "
            f"Use cells of about {length(wavelength / 15, 2, like=wavelength)}, or check the units."
        )


def is_within_wall(grid: Grid, data: Measurements) -> bool:
    if data.enclosure is None:
        return True
    return bool(np.linalg.norm(mesh(*grid.axes)[grid.inside], axis=-1).max() < data.enclosure)


def require_room(grid: Grid, data: Measurements, dtype: np.dtype) -> None:
    frequencies, sources, _ = data.mask.shape
    nodes = math.prod(PHYSICS[data.polarization].field_shape(grid))
    needed = STACKS_AT_PEAK * frequencies * sources * nodes * dtype.itemsize
    fitting = 1.1 * grid.cell * (needed / memory_limit()) ** (1 / data.dimension)
    require_memory(
        needed,
        f"A grid of {grid}, with {frequencies} frequencies and {sources} sources,",
        f"Check the unit of the cell size: "
        f"cells of {length(fitting, 3, like=grid.domain)} would fit. "
        "A smaller domain or fewer frequencies help too.",
    )


def from_dense(
    frequencies: ArrayLike,
    green: ArrayLike,
    phi: ArrayLike,
    incident: ArrayLike,
    scattered: ArrayLike,
    mask: Bool[np.ndarray, "frequency source receiver"] | None,
    grid: Grid | None,
    precision: str | None,
) -> tuple[Assembly, Measurements, Grid]:
    count, sources, receivers = np.shape(scattered) if np.ndim(scattered) == 3 else (0, 0, 0)
    grid = grid or Grid.square(1.0, math.isqrt(np.shape(green)[-1]))
    cells, shape = math.prod(grid.shape), (1, *grid.shape)
    for name, array, rows in (
        ("green", green, cells),
        ("phi", phi, receivers),
        ("incident", incident, sources),
    ):
        if np.shape(array) != (count, rows, cells) or not np.isfinite(array).all():
            raise InputError(
                f"For {grid} and scattered of shape {np.shape(scattered)}, {name} must be "
                f"finite and of shape {(count, rows, cells)}. It has shape {np.shape(array)}."
            )
    if np.any(np.diff(np.ravel(frequencies)) <= 0):
        raise InputError("Give the frequencies, and the matrices with them, in ascending order.")
    nowhere = np.zeros((sources, 2)), np.zeros((receivers, 2))
    data = Measurements(np.ravel(frequencies), *nowhere, scattered, "tm", mask=mask)  # type: ignore[arg-type]
    dtype, scale = complex_dtype(precision), float(np.abs(incident).max()) or 1.0
    assembly = Assembly(
        Dense(jnp.asarray(green, dtype), shape, shape),
        Dense(jnp.asarray(phi, dtype), shape, (receivers,)),
        (np.reshape(incident, (count, sources, *shape)) / scale).astype(dtype).__getitem__,
        scale,
    )
    return assembly, data, grid
