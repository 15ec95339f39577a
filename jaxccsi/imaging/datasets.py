"""Many scenes on one grid: their truths, data, images and scores, and one file for all."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, PyTree
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.base.files import reading, replacing
from jaxccsi.forward.batches import stack
from jaxccsi.forward.contrast import Spectrum
from jaxccsi.forward.problem import Problem
from jaxccsi.forward.simulation import measure
from jaxccsi.imaging.estimate import Stage
from jaxccsi.imaging.scenes import Job, each
from jaxccsi.instrument.flaws import add_noise
from jaxccsi.io import netcdf
from jaxccsi.io.arrays import from_arrays, to_arrays
from jaxccsi.io.netcdf import STACKED, Group
from jaxccsi.io.netcdf_measurements import DIMENSIONS
from jaxccsi.run.storage import grid_from_group, grid_to_group, pixels_of
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.image import Image
from jaxccsi.scene.materials import split_permittivity
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.solvers.method import Method
from jaxccsi.trust.scores import score

Contrasts = Complex[np.ndarray, " scene *cell"]
SCENE, IMAGE, CONVERGED, MISFIT = "scene", "image_", "converged_", "misfit_"
FINER = 2  # than the set's grid are the cells on which data are simulated


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Scenes whose measurements have equal counts of frequencies, sources and receivers.

    A contrast here is χ as a complex (x, y[, z]) array: at the scene's lowest frequency, or in a
    dispersive background at its reference frequency.

    Attributes:
        grid: Of the truths and the images.
        measurements: Those of each scene.
        truths: The true contrasts as (scene, x, y[, z]), if they are known.
        images: Likewise for each method, by its name.
        converged: For each method that ``solve`` ran, whether it converged in each scene.
        misfits: For each method, that of a forward solve on each image, relative to the data.
    """

    grid: Grid
    measurements: Sequence[Measurements]
    truths: Contrasts | None = None
    images: Mapping[str, Contrasts] = field(default_factory=dict)
    converged: Mapping[str, Bool[np.ndarray, " scene"]] = field(default_factory=dict)
    misfits: Mapping[str, Float[np.ndarray, " scene"]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len({data.mask.shape for data in self.measurements}) != 1:
            raise InputError(
                "A data set needs scenes with equal counts of frequencies, sources and receivers."
            )
        for name, contrasts in (("truths", self.truths), *self.images.items()):
            if contrasts is not None:
                self._require_contrasts(name, contrasts)

    def _require_contrasts(self, name: str, contrasts: ArrayLike) -> None:
        if np.shape(contrasts) != (shape := (len(self), *self.grid.shape)):
            raise InputError(f"Give {name} as (scene, x, y) = {shape}, not {np.shape(contrasts)}.")

    def __len__(self) -> int:
        return len(self.measurements)

    def __repr__(self) -> str:
        names = ", ".join(self.images) or "none"
        return f"Dataset({len(self)} scenes on {self.grid}; images: {names})"

    @classmethod
    def simulate(
        cls,
        phantoms: Sequence[Phantom] | ArrayLike,
        experiment: Measurements | Sequence[Measurements],
        grid: Grid,
        snr: float | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Dataset:
        """Measure ``phantoms``, on cells half as large as those of the ``grid``.

        Args:
            phantoms: Or images of the relative permittivity, as a (scene, y, x) array like a
                result's, with y upward. Each is stretched over the grid's domain.
            experiment: The antennas and frequencies for all scenes, or for each.
            snr, seed: Of the noise, as in ``add_noise``. Each scene gets its own.
            progress: Report on standard error.
        """
        targets: list[Any] = list(phantoms)  # type: ignore[arg-type]
        if not targets:
            raise InputError("There is no scene to simulate. Give at least one phantom or image.")
        is_shared = isinstance(experiment, Measurements)
        setups: Any = [experiment] * len(targets) if is_shared else experiment
        if len(setups) != len(targets):
            raise InputError(f"Give one experiment, or one for each of the {len(targets)} scenes.")
        if not isinstance(targets[0], Phantom):
            targets = _phantoms(targets, grid, setups)
        fine = replace(grid, cell=grid.cell / FINER, shape=tuple(FINER * n for n in grid.shape))
        seeds = np.random.SeedSequence(seed).generate_state(len(targets)).tolist()

        def one(
            phantom: Phantom, setup: Measurements, seed: int
        ) -> tuple[Measurements, np.ndarray]:
            data = measure(phantom, setup, fine)
            frequency, _ = _frequencies(data)
            relative = (
                Phantom(phantom.shapes, data.background).image(grid, frequency).relative(frequency)
            )
            truth = grid.inside * (relative.T - data.background.relative(frequency))
            return data if snr is None else add_noise(data, snr, seed), truth

        jobs = list(zip(targets, setups, seeds, strict=True))
        measurements, truths = zip(*each("Simulating", one, jobs, progress), strict=True)
        return cls(grid, measurements, np.array(truths))

    def problems(self, scenes: Iterable[int] | None = None, **options: Any) -> Problem:
        """A ``stack`` of some ``scenes``, or of all. ``options`` go to ``from_measurements``."""
        chosen = [
            self.measurements[index] for index in (range(len(self)) if scenes is None else scenes)
        ]
        return stack(Problem.from_measurements(data, self.grid, **options) for data in chosen)

    def solved(
        self,
        method: Method | Stage,
        iterations: int | None = None,
        *,
        name: str | None = None,
        start: Contrasts | None = None,
        max_steps: int | None = None,
        progress: bool = True,
        **options: Any,
    ) -> Dataset:
        """The set with one more image of each scene. It warns of scenes that went wrong.

        Args:
            method: Whatever ``invert`` takes. A ``Method`` runs in batches that fit the memory,
                and ``auto`` or another stage on one scene after another.
            iterations: Run exactly so many, in place of ``solve``.
            name: Of the images, which must be new; by default the method's.
            start: A contrast for each scene, such as the images of another method.
            max_steps: As for ``solve``.
            progress: Report on standard error.
            options: For ``Problem.from_measurements``, or for ``invert``.
        """
        name = name or getattr(method, "name", "custom")
        if name in self.images:
            raise InputError(f"This set has images called {name!r} already. Pass another name=...")
        if start is not None:
            self._require_contrasts("start", start := np.asarray(start))
        job = Job(self.measurements, self.grid, method, iterations, start, max_steps, options)
        images, misfits, converged, are_poor = job.run(name, progress)
        aims_to = converged is not None and not method.solver.stops_early  # type: ignore[union-attr]
        failures = {
            "did not converge": aims_to and ~converged,
            "stayed far above the noise": are_poor,
        }
        if counts := [f"{np.sum(own)} {what}" for what, own in failures.items() if np.any(own)]:
            warnings.warn(
                f"Of the {len(self)} scenes of {name}, {' and '.join(counts)}. See converged and "
                "misfits. Try more steps, a start from CC-CSI, or auto.",
                QualityWarning,
                stacklevel=2,
            )
        return replace(
            self,
            images={**self.images, name: images},
            converged={**self.converged, **({} if converged is None else {name: converged})},
            misfits={**self.misfits, name: misfits},
        )

    @cached_property
    def scores(self) -> dict[str, dict[str, Float[np.ndarray, " scene"]]]:
        """For each method, the ``score`` of every scene. The error is ``Result.error``'s."""
        if self.truths is None:
            raise InputError("This set has no truths to score its images against. Give it some.")
        backgrounds, losses = np.array([_scoring(data) for data in self.measurements]).T

        def of_one(image: Any, truth: Any, background: Any, loss: Any) -> PyTree:
            at_the_top = (values.real + 1j * loss * values.imag for values in (image, truth))
            return score(image, truth, background) | {"error": score(*at_the_top)["error"]}

        return {
            name: jax.device_get(jax.vmap(of_one)(images, self.truths, backgrounds, losses))
            for name, images in self.images.items()
        }

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write it all to one NetCDF file at ``path``; with ``overwrite``, even if that exists."""
        root, cells = grid_to_group(self.grid), "xyz"[: len(self.grid.shape)]
        _store_measurements(self.measurements, root)
        if self.truths is not None:
            root.add("truth", np.asarray(self.truths, complex), SCENE, *cells)
        # A method's name is the user's text, so it stands in an attribute and not in a variable's.
        root.attributes["methods"] = json.dumps(list(self.images))
        for index, (name, images) in enumerate(self.images.items()):
            root.add(f"{IMAGE}{index}", images + 0j, SCENE, *cells, method=name)
            for prefix, values in ((CONVERGED, self.converged), (MISFIT, self.misfits)):
                if name in values:
                    root.add(f"{prefix}{index}", values[name], SCENE, method=name)
        if self.images and self.truths is not None:
            for measure_name in ("error", "ssim", "psnr"):
                table = [scores[measure_name] for scores in self.scores.values()]
                root.add(measure_name, table, "method", SCENE)
        with replacing(Path(path), overwrite) as scratch:
            netcdf.write(root, "dataset", scratch)

    @classmethod
    def load(cls, path: str | Path) -> Dataset:
        """Open the file at ``path``, as ``save`` wrote it or with some of its scenes selected."""
        with reading(Path(path), "data set"):
            root = netcdf.read(Path(path))
            if root.attributes.get("kind") != "dataset":
                raise InputError("It holds no data set. Open it with load() or read().")
            grid = grid_from_group(root)

            def contrasts(name: str) -> Contrasts:
                return np.array([pixels.T for pixels in pixels_of(root, name, SCENE)])

            names = list(enumerate(json.loads(root.attributes["methods"])))

            def by_method(prefix: str, kind: type) -> dict[str, np.ndarray]:
                stored = ((name, f"{prefix}{index}") for index, name in names)
                return {
                    n: root.arranged(v, SCENE).astype(kind)
                    for n, v in stored
                    if v in root.variables
                }

            return cls(
                grid,
                _measurements(root, Path(path)),
                contrasts("truth") if "truth" in root.variables else None,
                {name: contrasts(f"{IMAGE}{index}") for index, name in names},
                by_method(CONVERGED, bool),
                by_method(MISFIT, float),
            )


def _frequencies(data: Measurements) -> tuple[float, float]:
    """That of a scene's contrasts, and that of its error."""
    spectrum = Spectrum.of(data)
    return tuple(data.frequencies[[0, -1]]) if spectrum.is_plain else (spectrum.reference,) * 2


def _scoring(data: Measurements) -> tuple[complex, float]:
    """A scene's background, and the weight of the loss in its error."""
    given, compared = _frequencies(data)
    return complex(data.background.relative(given)), given / compared


def _phantoms(images: ArrayLike, grid: Grid, setups: Sequence[Measurements]) -> list[Phantom]:
    """Each image is stretched over the domain."""
    values, sides = np.asarray(images), grid.cell * np.array(grid.shape)
    shape = values.shape[:0:-1]
    if len(shape) != len(sides) or not np.allclose(sides / shape, cell := sides[0] / shape[0]):
        raise InputError(
            f"Give the images as (scene, y, x), in the proportions of the grid's "
            f"{grid.shape[::-1]}, not as {values.shape}."
        )
    if not (values.real.min() >= 1 and values.imag.max() <= 0):
        raise InputError(
            f"The images reach {values.real.min():g}, but a relative permittivity is at least 1, "
            "and its loss a negative imaginary part. Scale them, as in 1 + 0.5 * digits / 255."
        )
    pixels, phantoms = Grid.from_corner(grid.corner, cell, shape), []
    for relative, setup in zip(values, setups, strict=True):
        permittivity, conductivity = split_permittivity(relative + 0j, _frequencies(setup)[0])
        phantoms.append(Phantom([Image(pixels, permittivity, conductivity)]))
    return phantoms


def _store_measurements(measurements: Sequence[Measurements], root: Group) -> None:
    scenes = [to_arrays(data) for data in measurements]
    for scene, data in zip(scenes, measurements, strict=True):
        for name in ("background_permittivity", "background_conductivity"):
            scene[name] = scene[name] * np.ones(len(data.frequencies))
    for name in dict.fromkeys(name for scene in scenes for name in scene):
        values = [scene.get(name) for scene in scenes]
        is_shared = isinstance(values[0], str) or name == "format_version"
        if any(value is None for value in values) or (is_shared and len(set(values)) > 1):
            raise InputError(f"The scenes differ in their {name}. Save them as separate sets.")
        if is_shared:
            root.attributes[name] = values[0]
        else:
            root.add(name, values, SCENE, *_dimensions(name))


def _dimensions(name: str) -> tuple[str, ...]:
    return DIMENSIONS.get(name, () if name in ("enclosure_m", "impedance_ohm") else STACKED)


def _measurements(root: Group, path: Path) -> list[Measurements]:
    names = (*DIMENSIONS, "total", "scattered", "incident", "mask", "enclosure_m", "impedance_ohm")
    stacks = {n: root.arranged(n, SCENE, *_dimensions(n)) for n in names if n in root.variables}
    shared = root.attributes | {"axes": ",".join(STACKED)}
    scenes = (
        dict(zip(stacks, values, strict=True)) for values in zip(*stacks.values(), strict=True)
    )
    return [from_arrays(shared | scene, path, None) for scene in scenes]
