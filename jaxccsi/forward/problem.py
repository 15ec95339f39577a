"""Operators and data as one pytree, stacked (frequency, source, component, x, y)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int
from numpy.typing import ArrayLike

from jaxccsi.base.arrays import (
    Contrast,
    Data,
    HostOnly,
    Scalar,
    Stack,
    complex_dtype,
    energy,
    expanded,
    ratio,
    real_dtype,
    root,
    squared,
)
from jaxccsi.base.devices import require_unforked
from jaxccsi.base.errors import InputError, choice, untraceable
from jaxccsi.base.parallel import gathered
from jaxccsi.base.tracing import Traced, fingerprint
from jaxccsi.forward.contrast import ContrastModel, Curve, Spectrum
from jaxccsi.forward.fdfd import factorized_scene
from jaxccsi.forward.material import Material, Unknowns
from jaxccsi.forward.movable import NO_INSTRUMENT, AntennaArray, in_precision, seen_through
from jaxccsi.forward.operators import Diagonal, Operator
from jaxccsi.forward.setup import Assembly, Setup, from_dense
from jaxccsi.forward.sharding import Placement, Shard
from jaxccsi.instrument.calibration import Calibration, Estimated, Known
from jaxccsi.instrument.drift import Drift
from jaxccsi.instrument.freedom import Freedom
from jaxccsi.instrument.ports import PortFit, Ports
from jaxccsi.physics.antennas import Instrument
from jaxccsi.physics.polarizations import PHYSICS, Physics
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import vacuum_wavenumber
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.scene.phantoms import Phantom

Mask = Bool[Array, "frequency source receiver"]
Weights = Float[Array, "frequency 1 1"]


REBUILD = "Build it outside, and vary it by with_scattered, with_instrument or with_operators."


class Readings(NamedTuple):
    """A problem's data, with its fields of the same names."""

    scattered: Data
    mask: Mask
    weights: Float[Array, "frequency source receiver"] | None
    drift: Drift | None

    def observed(self, data: Data) -> Data:
        """Data of all pairs, masked and weighted as ``scattered`` is."""
        return jnp.where(self.mask, data if self.weights is None else self.weights * data, 0)

    def recorded(self, data: Data) -> Data:
        """A prediction for the calibrated instrument, with the gains that fit best."""
        return self.drift.recorded(self.scattered, data) if self.drift else data

    def frequency_weights(self) -> Weights:
        """They give all frequencies an equal share of a total power of 1."""
        powers = energy(self.scattered, keep=1)  # zero for those that sharding pads
        return expanded(jnp.sqrt(ratio(1, jnp.sum(powers > 0) * powers)), self.scattered)


class Fields(NamedTuple):
    """What a cost term sees. ``total_field`` and ``received`` follow ``sources`` by linearity.

    Attributes:
        sources: j, as (frequency, source, component, x, y[, z]).
        total_field: e = e_inc + G j, likewise.
        received: Φ j, as (frequency, source, receiver).
        contrast: χ at the lowest frequency, as (x, y[, z]). In a dispersive background it is real,
            with a last axis of maps.
    """

    sources: Stack
    total_field: Stack
    received: Data
    contrast: Contrast


class Problem(eqx.Module):
    """An inverse problem on one grid. Its fields are the measured ones divided by ``scale``.

    Attributes:
        green: G. Call it on a stack; ``green.adjoint`` is Gᴴ.
        receivers: Φ over all receivers; ``radiate`` also applies the mask.
        incident: e_inc in the domain.
        scattered: y, zero where ``mask`` is False.
        illumination: The root of |e_inc|² summed over sources.
        background: The complex relative permittivity at the lowest frequency.
        weights: Where the noise differs between data, the factors that even it out. ``scattered``
            and ``radiate`` include them.
        frequencies: In Hz, as an array. Under ``jax.jit`` it is traced, as the antennas are.
        grid, polarization: As given.
        cell_phase: That of the shortest wave in the background, across one cell.
        inside: The unknown cells, if the grid has a region.
        subcell: Whether the material model is the second-order one.
        model, antennas, custom_operators, drift, origin: Internal. Use the two class methods.
    """

    green: Operator
    receivers: Operator
    incident: Stack
    scattered: Data
    mask: Bool[Array, "frequency source receiver"]
    illumination: Float[Array, "frequency 1 component *node"]
    background: Complex[Array, "*cell"]
    scale: float
    frequencies: Float[Any, " frequency"]
    model: ContrastModel
    cell_phase: Scalar
    grid: Grid = eqx.field(static=True)
    polarization: str = eqx.field(static=True)
    weights: Float[Array, "frequency source receiver"] | None = None
    inside: Bool[Array, "*cell"] | None = None
    subcell: bool = eqx.field(default=False, static=True)
    antennas: AntennaArray | None = None
    custom_operators: str = eqx.field(default="", static=True)  # what a user's G and Φ trace to
    drift: Drift | None = None  # if gains are estimated with the image
    origin: HostOnly = eqx.field(default_factory=HostOnly)  # the Setup, for the result's records

    @classmethod
    @untraceable("Building a problem", REBUILD)
    def from_measurements(
        cls,
        data: Measurements,
        grid: Grid,
        *,
        solver: str = "fft",
        precision: str | None = None,
        calibration: Calibration | Ports | PortFit | str | None = None,
        background: Phantom | None = None,
        tolerance: float = 1e-5,
        basis: Sequence[Curve] | None = None,
        reference_frequency: float | None = None,
        material: str = "paper",
        shard: str = "no",
    ) -> Problem:
        """Build the operators for ``data`` on ``grid``.

        Args:
            data: The measurements.
            grid: The cells to image, in as many dimensions as the data have.
            solver: G by ``"fft"``, in pure XLA, or by ``"fdfd"``, a sparse solve on the host.
            precision: ``"single"`` or ``"double"``; by default what JAX's x64 mode allows.
            calibration: ``"ports"``, ``"opposite"``, ``"arc"``, ``"multipole"``, ``"none"``,
                ``"estimated"``, or a ``Ports``, ``PortFit``, ``Arc``, ``Multipole``, ``Reference``,
                ``Known`` or ``Estimated``. The default is ``"ports"`` where that helps,
                ``"estimated"`` for a total field alone, and else ``"opposite"``.
            background: Known objects, such as a tank's wall. Needs ``"fdfd"``.
            tolerance: Φ drops singular values below this fraction of the largest.
            basis: Functions from frequencies in Hz to complex contrasts. Each cell's contrast is
                then a real combination of them, as it is by default in a dispersive background.
            reference_frequency: In Hz, at which a dispersive image is given and bounded; by
                default the middle one of the data.
            material: ``"paper"`` averages cells onto the field's components. ``"subcell"`` is of
                second order in TE and 3-D.
            shard: ``"sources"`` or ``"frequencies"`` spreads the arrays, and with them every
                forward solve, over as many devices as divide that axis. If there are several
                processes, all of them must make the call.
        """
        model = basis, reference_frequency, material
        setup = Setup.of(data, solver, precision, calibration, background, tolerance, *model)
        setup = replace(setup, shard=choice("value of shard", shard, Shard))
        return cls.from_setup(setup.isolated(grid), grid)

    @classmethod
    def from_setup(cls, setup: Setup, grid: Grid, assembly: Assembly | None = None) -> Problem:
        require_unforked()
        assembly, data, dtype = assembly or setup.assemble(grid), setup.data, setup.dtype
        green, receivers, lowest = assembly.green, assembly.receivers, data.frequencies[0]
        is_divisible = green.divisible and receivers.divisible
        placement = Placement.dividing(setup.shard, data.mask.shape) if is_divisible else None
        incident, illumination = _incident_fields(assembly, data, grid, placement)
        background = setup.background.image(grid, lowest).relative(lowest).T
        wavenumber = vacuum_wavenumber(data.frequencies[-1]) * np.sqrt(background.real.mean())
        weights = None if setup.weights is None else setup.weights.astype(real_dtype(dtype))
        arrays = {
            "scattered": _in_units(data, assembly.scale, weights).astype(dtype),
            "mask": data.mask,
            "weights": weights,
            "illumination": illumination,
            "background": background.astype(dtype),
            "cell_phase": (wavenumber * grid.cell).astype(real_dtype(dtype)),
            "inside": grid.inside if grid.region else None,
        }
        antennas = None
        if assembly.instrument:
            antennas = AntennaArray.of(data, assembly.instrument, grid, not setup.background.shapes)
        problem = cls(
            green=placement.operator(green) if placement else green,
            receivers=placement.operator(receivers) if placement else receivers,
            incident=incident,
            scale=assembly.scale,
            frequencies=data.frequencies,
            model=ContrastModel.build(setup.spectrum, setup.background, grid, data, dtype),
            grid=grid,
            polarization=data.polarization,
            subcell=setup.subcell and setup.physics.is_vector,
            antennas=antennas,
            origin=HostOnly(setup if antennas else None),
            **jax.device_put(arrays),
        )
        if setup.freedom is None or setup.direct is None:
            return problem
        return replace(problem, drift=drift_of(problem, setup.direct, setup.freedom))

    @classmethod
    @untraceable("Building a problem", REBUILD)
    def from_matrices(
        cls,
        frequencies: ArrayLike,
        green: ArrayLike,
        phi: ArrayLike,
        incident: ArrayLike,
        scattered: ArrayLike,
        *,
        mask: Bool[np.ndarray, "frequency source receiver"] | None = None,
        grid: Grid | None = None,
        precision: str | None = None,
    ) -> Problem:
        """A scalar problem in free space from your own G and Φ, at ascending frequencies.

        ``green`` is (frequency, cell, cell), ``phi`` (frequency, receiver, cell), ``incident``
        (frequency, source, cell) and ``scattered`` (frequency, source, receiver).
        Cells are in the order of ``contrast.ravel()``, y fastest. The default grid is square.

        Args:
            frequencies: In Hz.
            mask: True for the (frequency, source, receiver) that were measured.
            grid: Where the cells lie.
            precision: As in ``from_measurements``.
        """
        require_unforked()
        given = frequencies, green, phi, incident, scattered, mask, grid, precision
        assembly, data, grid = from_dense(*given)
        spectrum, dtype = Spectrum.of_the_paper(data), complex_dtype(precision)
        setup = Setup(data, Known(), Phantom(()), spectrum, "fft", dtype)
        return cls.from_setup(setup, grid, assembly)

    @property
    def setup(self) -> Setup | None:
        """How to build this problem on another grid, unless it has operators of the user's."""
        if self.custom_operators or self.antennas is None:
            return None
        setup = self.origin.value or self._setup_from_arrays(self.antennas)
        # The data as they were read, if possible: a checkpoint recognizes them bit for bit.
        weights = None if self.weights is None else np.asarray(self.weights)
        as_read = _in_units(setup.data, float(self.scale), weights).astype(setup.dtype)
        if not np.array_equal(self.scattered, as_read):
            scattered = self.as_measured(self.scattered)
            setup = replace(setup, data=replace(setup.data, scattered=scattered))
        if self.antennas.has_moved or self.origin.value is None:
            return setup.with_instrument(jax.device_get(self.antennas.instrument), self.scale)
        return setup

    def _setup_from_arrays(self, antennas: AntennaArray) -> Setup:
        """For a problem that went through JAX. It lacks only the records of its calibration."""
        instrument, known = jax.device_get(antennas.instrument), self.known
        has_directions = self.polarization == "3d" or antennas.source_type == "dipole"
        data = Measurements(
            np.asarray(self.frequencies),
            instrument.transmitters,
            instrument.receivers,
            self.as_measured(self.scattered),
            self.polarization,
            mask=np.asarray(self.mask),
            receiver_directions=instrument.receiver_directions if self.physics.is_vector else None,
            transmitter_directions=instrument.transmitter_directions if has_directions else None,
            background=known.background,
            source_type=antennas.source_type,
            convention_stated=True,
            enclosure=None if antennas.wall is None else float(antennas.wall),
            antenna_model="short-dipole" if antennas.spreads else None,
        )
        spectrum = jax.device_get(self.model.spectrum)
        return Setup(
            data,
            Known(),
            known,
            Spectrum.of(data) if spectrum.is_plain else spectrum,
            "fft" if factorized_scene(self.green) is None else "fdfd",
            self.incident.dtype,
            weights=None if self.weights is None else np.asarray(self.weights, float),
            subcell=self.subcell,
            estimated=Estimated(bool(self.drift.sources.all())) if self.drift else None,
            direct=self.as_measured(self.drift.direct) if self.drift else None,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What was warned of while the data were read."""
        return setup.data.notes if (setup := self.origin.value) else ()

    @property
    def known(self) -> Phantom:
        """The background, with any objects in it."""
        if setup := self.origin.value:
            return setup.background
        scene = factorized_scene(self.green)
        return scene if scene and scene.shapes else Phantom((), self.model.spectrum.substance)

    @property
    def band(self) -> tuple[float, ...]:
        """The frequencies as plain numbers."""
        return tuple(np.asarray(self.frequencies).tolist())

    @property
    def shapes(self) -> Fields:
        """Fields with shapes in place of their arrays, to trace with."""
        like = self.incident, self.incident, self.scattered, self.model.zero
        return Fields._make(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like)

    @property
    def physics(self) -> Physics:
        return PHYSICS[self.polarization]

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.model, self.inside, self.physics, self.subcell)

    @property
    def readings(self) -> Readings:
        return Readings(self.scattered, self.mask, self.weights, self.drift)

    def with_scattered(self, scattered: Inexact[Array, "..."]) -> Problem:
        """The problem for other ``scattered`` data, in the units of its own. Works under vmap."""
        require_unforked()
        if jnp.shape(scattered) != self.scattered.shape:
            raise InputError(
                f"Give data of shape {self.scattered.shape}, not {jnp.shape(scattered)}."
            )
        return replace(
            self, scattered=jnp.where(self.mask, scattered, 0).astype(self.scattered.dtype)
        )

    def at_sources(self, sources: Int[np.ndarray, " _source"]) -> Problem:
        """Internal. With only these sources' fields and data."""
        names = "incident", "scattered", "mask", "weights", "drift"
        stacks = gathered({name: getattr(self, name) for name in names})
        kept = jax.tree.map(lambda stack: stack[:, sources], stacks)
        return replace(self, **jax.device_put(kept))

    def with_strengths_for(self, *predictions: Data) -> Problem:
        """The problem whose ``scattered`` suits the sources' strengths that fit ``predictions``.

        Each is scattered data, as from ``simulate``. Unless the strengths are ``Estimated``, this
        changes nothing. The solvers do it for every term, before each update.
        """
        if self.drift is None:
            return self
        return replace(
            self, scattered=self.drift.left_over(self.scattered, *predictions), drift=None
        )

    def with_operators(
        self, green: Operator | None = None, receivers: Operator | None = None
    ) -> Problem:
        """The same problem with a G or a Φ of your own. It cannot move to another grid.

        Args:
            green: G, from a stack to a stack.
            receivers: Φ, from a stack to (frequency, source, receiver).
        """
        green, receivers, digests = green or self.green, receivers or self.receivers, []
        for name, operator, like in (("G", green, self.incident), ("Φ", receivers, self.scattered)):
            if not isinstance(operator, Operator):
                raise InputError(f"{name} must be an Operator, not {type(operator).__name__}.")
            # Its numbers stay arguments of the compiled loop, as its arrays do.
            operator = jax.tree.map(lambda x: np.array(x) if type(x) is float else x, operator)
            traced = Traced.of(type(operator).__call__, operator, self.incident, subject=name)
            if ((found := traced.graph.output).shape, found.dtype) != (like.shape, like.dtype):
                raise InputError(
                    f"{name} returns {found.dtype} of shape {found.shape}. "
                    f"Return {like.dtype} of shape {like.shape}."
                )
            digests.append(fingerprint(traced))
        return replace(self, green=green, receivers=receivers, custom_operators=" ".join(digests))

    @property
    def instrument(self) -> Instrument:
        """The calibrated antennas, as a pytree for ``with_instrument``."""
        return in_precision(self._movable_antennas.instrument, self.grid, self.incident.dtype)

    @property
    def _movable_antennas(self) -> AntennaArray:
        if self.antennas is None or not self.antennas.can_move or self.custom_operators:
            raise InputError(NO_INSTRUMENT)
        return self.antennas

    def with_instrument(self, instrument: Instrument) -> Problem:
        """The same data, seen through other antennas.

        It works under ``jax.jit`` and ``jax.grad``, so that positions, directions and gains can be
        fitted together with an image.

        Args:
            instrument: A changed copy of ``instrument``. In TE, turn the receivers' directions
                along with their positions.
        """
        antennas = self._movable_antennas
        if self.drift:
            raise InputError(
                "The direct wave that was taken from these data would not follow the antennas. "
                "Build a new problem for the other ones."
            )
        instrument = in_precision(instrument, self.grid, self.incident.dtype)
        antennas = replace(antennas, instrument=instrument, has_moved=True)
        incident, phi = seen_through(antennas, self.grid, self.incident, self.mask)
        norms = _illumination(incident)
        return replace(
            self, antennas=antennas, incident=incident, illumination=norms, receivers=phi
        )

    def placed(self, placement: Placement) -> Problem:
        """On several devices, padded so that each has an equal share."""
        shard, replicate, repeat = (
            placement.shard,
            placement.replicate,
            placement.repeat_last_frequency,
        )
        model = self.model
        model = replace(model, curves=repeat(model.curves, axis=1), medium=repeat(model.medium))
        return replace(
            self,
            green=placement.operator(self.green),
            receivers=placement.operator(self.receivers),
            incident=shard(self.incident),
            scattered=shard(self.scattered),
            mask=shard(self.mask),
            weights=shard(self.weights, "edge"),
            drift=shard(self.drift),
            illumination=(shard if placement.axis == 0 else replicate)(self.illumination),
            frequencies=repeat(self.frequencies),
            model=replicate(model),
            background=replicate(self.background),
            cell_phase=replicate(self.cell_phase),
            inside=replicate(self.inside),
            antennas=replicate(self.antennas),
        )

    def anonymous(self) -> Problem:
        """Without its place in space, so that all problems of one shape share their programs."""
        shape = self.grid.shape
        return replace(self, grid=Grid.from_corner([0.0] * len(shape), 1.0, shape), antennas=None)

    def radiate(self, sources: Stack) -> Data:
        """Φ applied to a stack of ``sources``, at each source's own receivers."""
        return self.readings.observed(self.receivers(sources))

    def radiate_adjoint(self, data: Data) -> Stack:
        """Φᴴ applied to (frequency, source, receiver) ``data``."""
        return self.receivers.adjoint(self.readings.observed(data))

    def spread(self, contrast: Contrast) -> Diagonal:
        """A ``contrast`` at every frequency and field component, ready to multiply a stack."""
        return self.unknowns.spread(contrast)

    def material(self, contrast: Contrast, *, turning: bool = True) -> Material:
        """The function from a total field to the sources that it induces in the contrast, χ e.

        Args:
            contrast: χ, as an (x, y[, z]) array.
            turning: Whether derivatives include how the interfaces of the sub-cell model turn.
        """
        return self.unknowns.material(contrast, turning)

    def collect(self, values: Inexact[Array, "frequency source component *node"]) -> Contrast:
        """The transpose of ``spread``: a sum over frequencies and sources."""
        return self.unknowns.collect(values)

    def as_measured(self, data: Data) -> Samples:
        """Data in the units of the calibrated measurements."""
        weights = 1.0 if self.weights is None else np.asarray(self.weights)
        return float(self.scale) * np.asarray(gathered(data), complex) / weights

    def fields(self, sources: Stack, contrast: Contrast) -> Fields:
        """Complete ``sources`` and a ``contrast`` with e = e_inc + G j, (21), and Φ j."""
        return Fields(sources, self.incident + self.green(sources), self.radiate(sources), contrast)

    def contrast(
        self, permittivity: ArrayLike | Array, conductivity: ArrayLike | Array = 0.0
    ) -> Contrast:
        """χ of given materials. JAX can differentiate it.

        Args:
            permittivity: Relative, as a number or an (x, y[, z]) array.
            conductivity: In S/m, likewise.
        """
        return self.model.contrast(permittivity, conductivity)

    @untraceable("contrast_of", "Call it outside, or make the contrast with problem.contrast.")
    def contrast_of(self, target: Phantom | Image) -> Contrast:
        """χ of a ``target``, a phantom or an image, averaged over this problem's cells."""
        known = self.known
        shapes = target.shapes if isinstance(target, Phantom) else [target]
        scene = Phantom([*known.shapes, *shapes], known.background)
        if self.model.is_complex:
            image = scene.image(self.grid, self.frequencies[0])
            contrast = self.contrast(image.permittivity.T, image.conductivity.T)
            return self.unknowns.confined(contrast[None])[0]
        inside, at = self.grid.inside.T, partial(Phantom.image, grid=self.grid)
        return self.model.of(
            lambda f: np.where(inside, *(at(p, frequency=f).relative(f) for p in (scene, known)))
        )

    @untraceable("problem.image", "Return the contrast, and make its image outside.")
    def image(self, contrast: Contrast) -> Image:
        """The permittivity and conductivity that an (x, y[, z]) ``contrast`` means."""
        return self.model.image(self.grid, contrast)

    def checked(self, contrast: ArrayLike | Array, name: str = "contrast") -> Contrast:
        """A user's array as a contrast of this problem."""
        zero = self.model.zero
        axes = ", ".join([*"xyz"[: len(self.grid.shape)], *["map"] * (not self.model.is_complex)])
        if np.shape(contrast) != zero.shape:
            raise InputError(
                f"Give the {name} as ({axes}) = {zero.shape}, not {np.shape(contrast)}."
            )
        if jnp.iscomplexobj(contrast) and not self.model.is_complex:
            raise InputError(f"The {name} is complex, but a dispersive contrast's maps are real.")
        return jnp.asarray(contrast).astype(zero.dtype)

    def require_single(self) -> None:
        if self.mask.ndim != 3:
            raise InputError(
                "This is a stack of problems. Map over it, as in "
                "jax.vmap(lambda problem: cs.solve(problem, method))(batch)."
            )


def drift_of(problem: Problem, direct: Samples, freedom: Freedom) -> Drift:
    mask, weights = gathered((problem.mask, problem.weights))
    direct = mask * direct / float(problem.scale) * (1 if weights is None else weights)
    drift = Drift(direct.astype(problem.scattered.dtype), *freedom.flags(mask.shape))  # type: ignore[arg-type]
    return jax.device_put(drift)


def _illumination(incident: Stack) -> Float[Array, "frequency 1 component *node"]:
    return root(squared(incident).sum(axis=1, keepdims=True))


def _in_units(data: Measurements, scale: float, weights: np.ndarray | None) -> Samples:
    return data.scattered / scale if weights is None else weights * data.scattered / scale


def _incident_fields(
    assembly: Assembly, data: Measurements, grid: Grid, placement: Placement | None
) -> tuple[Stack, Float[np.ndarray, "frequency 1 component *node"]]:
    """The incident field, of which each device's share is computed apart, and its illumination."""

    def share(index: Any) -> np.ndarray:
        fields = assembly.incident(index[:2])
        fields[~data.mask[index[:2]].any(axis=-1)] = 0  # without data they must not steer χ
        return fields

    if placement is None:
        fields = share(np.s_[:, :])
        norms = [np.linalg.norm(field, axis=0, keepdims=True) for field in fields]
        return jax.device_put(fields), np.stack(norms)
    shape = *data.mask.shape[:2], *PHYSICS[data.polarization].field_shape(grid)
    incident = jax.make_array_from_callback(shape, placement.stacks, share)
    return incident, gathered(_illumination(incident))
