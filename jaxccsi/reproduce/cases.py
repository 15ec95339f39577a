"""The paper's targets and set-ups, and the data sets taken from them."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

import jaxccsi as cs


@dataclass(frozen=True)
class Scene:
    """A target inside two rings of antennas, and the grid on which the paper inverts it."""

    name: str
    phantom: cs.Phantom
    gigahertz: tuple[float, ...]
    sources: int
    receivers: int
    radius: float
    domain: tuple[float, float, float, float]
    cell: float

    def simulate(self, polarization: str, cells_per_wavelength: float) -> cs.Measurements:
        """On a grid of its own, which shares neither cell size nor edges with an inversion's."""
        frequencies = 1e9 * np.array(self.gigahertz)
        rings = cs.ring(self.sources, self.radius), cs.ring(self.receivers, self.radius)
        experiment = cs.experiment(frequencies, *rings, polarization, gap=60)
        grid = self.phantom.grid(frequencies[-1], cells_per_wavelength)
        return cs.measure(self.phantom, experiment, grid)


AUSTRIA1 = Scene(
    "austria1",
    cs.Phantom.named("austria1"),
    gigahertz=(0.1, 0.2, 0.3, 0.4, 0.5),
    sources=12,
    receivers=72,
    radius=3.0,
    domain=(-1.2, 1.2, -1.2, 1.2),
    cell=0.03,
)
AUSTRIA2 = replace(AUSTRIA1, name="austria2", phantom=cs.Phantom.named("austria2"))
_FAINT = [replace(shape, medium=cs.Medium(1.5, 0.001)) for shape in AUSTRIA1.phantom.shapes]  # type: ignore[type-var]
FAINT_AUSTRIA = replace(AUSTRIA1, name="faint-austria", phantom=cs.Phantom(_FAINT))
TWIN = Scene(
    "foam-twin-diel",
    cs.Phantom.named("foam-twin-diel"),
    gigahertz=(7, 8, 9, 10),
    sources=18,
    receivers=360,
    radius=0.2,  # as in the paper's simulation; the real antennas stood at 1.67 m
    domain=(-0.0975, 0.0675, -0.0825, 0.0825),
    cell=0.0015,
)


@dataclass(frozen=True)
class Case:
    """``band`` is in GHz. Without an SNR the data are noise-free, unless they are measured."""

    scene: Scene
    polarization: str
    band: tuple[float, float]
    snr: float | None = None
    measured: bool = False

    @property
    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        low, high = self.band
        return 1e9 * np.array([f for f in self.scene.gigahertz if low <= f <= high])

    @property
    def data_label(self) -> str:
        if self.measured:
            return "measured"
        return "noise-free" if self.snr is None else f"{self.snr:g} dB"

    @property
    def band_label(self) -> str:
        return f"{self.band[0]:g}–{self.band[1]:g} GHz"

    @property
    def name(self) -> str:
        """A stem for files."""
        words = self.scene.name, self.polarization, self.band_label, self.data_label
        return "_".join(words).replace(" ", "").replace("–", "-")

    def error(self, image: cs.Image) -> float:
        return self.scene.phantom.error(image, self.frequencies[-1])
