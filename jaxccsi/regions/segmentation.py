"""A first body from a pixel image: those of its level lines that pay for their length."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Complex
from scipy import ndimage

from jaxccsi.base.errors import InputError
from jaxccsi.regions import curves
from jaxccsi.regions.body import Body, Part
from jaxccsi.regions.materials import MaterialModel
from jaxccsi.regions.painting import FINE
from jaxccsi.scene.grid import Grid
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.scene.shapes import Uniform

Marks = Bool[np.ndarray, "x y"]
Contrast = Complex[np.ndarray, "x y"]

LEVELS, MOST_PARTS = 24, 7
# An outline costs as much as leaving a strip of this width along it wrong by the largest contrast.
STRIP = 0.005  # of the shortest wavelength


def segmented(
    contrast: Contrast, grid: Grid, material_model: MaterialModel, wavelength: float
) -> Body:
    """Greedily, by Mumford and Shah's measure."""
    price = STRIP * wavelength / grid.cell * np.abs(contrast).max() ** 2
    candidates = [(marks, price * _length(marks)) for marks in _level_sets(contrast)]
    chosen: list[Marks] = []
    while candidates and len(chosen) < MOST_PARTS:
        costs = [
            _flattened(contrast, [*chosen, marks])[1] + length_cost
            for marks, length_cost in candidates
        ]
        if chosen and min(costs) >= _flattened(contrast, chosen)[1]:
            break
        chosen.append(candidates.pop(np.argmin(costs))[0])
    chosen.sort(key=np.sum, reverse=True)
    parts = zip(chosen, _flattened(contrast, chosen)[0][1:], strict=True)
    return Body(
        tuple(
            Part.within(outline(marks, grid), material_model.plain(value)) for marks, value in parts
        )
    )


def outline(marks: np.ndarray, grid: Grid) -> curves.Curve:
    """Around the largest patch of cells."""
    from skimage.measure import find_contours  # only a run with regions need load it

    lines = [line[:-1] @ (1, 1j) for line in find_contours(np.pad(marks.astype(float), 1), 0.5)]
    longest = max(lines, key=curves.radius)
    return complex(*grid.corner) + grid.cell * (longest - 0.5 - 0.5j)


def _level_sets(contrast: Contrast) -> Iterator[Marks]:
    """Above and below each level, along the direction in which the image varies most."""
    values = (contrast * np.exp(-0.5j * np.angle(np.sum(contrast**2)))).real
    for level in np.linspace(values.min(), values.max(), LEVELS + 2)[1:-1]:
        for marks in (values > level, values < level):
            labels, count = ndimage.label(marks)
            for label in range(1, count + 1):
                if (filled := ndimage.binary_fill_holes(labels == label)).mean() < 0.95:
                    yield filled


def _flattened(contrast: Contrast, patches: list[Marks]) -> tuple[np.ndarray, float]:
    """Each patch's mean where no smaller one covers it, and the squared error that is left."""
    labels = np.zeros(contrast.shape, int)
    for label, marks in enumerate(sorted(patches, key=np.sum, reverse=True), 1):
        labels[marks] = label
    flat, size = labels.ravel(), len(patches) + 1
    real, imaginary, counts = (
        np.bincount(flat, weights, size)
        for weights in (contrast.real.ravel(), contrast.imag.ravel(), None)
    )
    means = np.append(0, ((real + 1j * imaginary) / counts.clip(1))[1:])
    return means, float(np.sum(np.abs(contrast - means[labels]) ** 2))


def _length(marks: Marks) -> float:
    return np.pi / 4 * sum(np.sum(np.diff(np.pad(marks, 1), axis=axis)) for axis in (0, 1))


def drawn(phantom: Phantom, grid: Grid, material_model: MaterialModel) -> Body:
    """A part for each shape, and one for each hole in it."""
    fine = Grid.from_corner(grid.corner, grid.cell / FINE, tuple(FINE * n for n in grid.shape))
    points, parts = np.meshgrid(*fine.axes, indexing="ij"), []
    for number, shape in enumerate(phantom.shapes, 1):
        if not (
            isinstance(shape, Uniform)
            and shape.corners.shape[1] == 2
            and (marks := shape.covers(*points)).any()
        ):
            raise InputError(
                f"Shape {number} of the start is not a 2-D shape within the domain ({grid}). "
                "Give shapes of one material each, in metres."
            )
        maps = material_model.fitted(shape.medium.relative(material_model.spectrum.frequencies))
        parts.append(Part.within(outline(marks, fine), maps.clip(*material_model.limits)))
        if (hole := ndimage.binary_fill_holes(marks) & ~marks).any():
            parts.append(Part.within(outline(hole, fine), 0 * maps))
    return Body(tuple(parts))
