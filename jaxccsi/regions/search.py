"""Change a body's parts, one move at a time, for as long as the evidence grows."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from jaxccsi.base.parallel import on_all_cores
from jaxccsi.regions import curves
from jaxccsi.regions.body import FIRST_ROUGHNESS, LAYER, Body, Part
from jaxccsi.regions.fitting import FIRST_DAMPING, Errors, Fit, descend, settle, solved
from jaxccsi.regions.painting import FINE, Sites
from jaxccsi.regions.segmentation import outline

MOST_MOVES, FINALISTS = 12, 2
# Of all moves that are tried, each counted as its parts times the sites. Only a search from a false
# image in TE comes near it, and would take ten minutes to end no better.
MOST_WORK = 8_000_000
FIRST_STEPS, FINAL_STEPS = 4, 10  # the steps that every move gets, and then the best few
WORTHWHILE, HOPELESS = 2.0, 300.0  # a gain in the evidence; a loss after the first steps
EVIDENCE = attrgetter("evidence")


Moves = Iterator[Body]

NEW_PARTS, NEW_RADIUS = 2, 0.12  # places to try; of the shortest wavelength
LAYERS = (0.25, 2.0)  # the permittivity to start a layer from, against the lower or higher side's
NEAR = 4.0  # deviations, within which a known material is worth a try


def improved(fit: Fit, errors: Errors, wavelength: float) -> Fit:
    fit, budget = settle(fit, errors, FINAL_STEPS), MOST_WORK
    sites = sum(math.prod(entry.sites.shape) for entry in fit.linearized.entries)
    for _ in range(MOST_MOVES):
        better, cost = None, sites * len(fit.body.parts)
        for family in moves(fit, errors, wavelength):
            starts = list(itertools.islice(family, budget // cost))
            budget -= cost * len(starts)
            if better := _better(fit, errors, starts):
                break
        if better is None:
            break
        fit = better
    return settle(fit, errors, 3 * FINAL_STEPS)  # a layer's thickness and material settle slowly


def _better(fit: Fit, errors: Errors, starts: list[Body]) -> Fit | None:
    """Moves compete on the linearized data, and only a winner costs solves."""
    first_fits = on_all_cores(
        descend, [(body, fit.linearized, errors, FIRST_STEPS) for body in starts]
    )
    hopeful = [
        candidate
        for candidate in sorted(first_fits, key=EVIDENCE)
        if candidate.evidence < fit.evidence + HOPELESS
    ]
    jobs = [
        (candidate.body, fit.linearized, errors, FINAL_STEPS, FIRST_DAMPING / 100)
        for candidate in hopeful
    ]
    for final in sorted(on_all_cores(descend, jobs[:FINALISTS]), key=EVIDENCE):
        if final.evidence < fit.evidence - WORTHWHILE:
            checked = settle(
                solved(final.body, fit.linearized, errors), errors, FINAL_STEPS, solves=3
            )
            if checked.evidence < fit.evidence - WORTHWHILE:
                return checked
    return None


def moves(fit: Fit, errors: Errors, wavelength: float) -> list[Moves]:
    """In two families: those that make the body simpler, and those that add to it."""
    body, covers = fit.body, _covers(fit)
    return [
        itertools.chain(
            _dropped(body),
            _lined(body, covers),
            _merged(fit, covers),
            _rounded(fit, covers),
            _redrawn(fit),
        ),
        itertools.chain(
            _layered(fit, covers),
            _added(fit, errors, NEW_RADIUS * wavelength),
            _split(body, wavelength),
            _named(fit),
        ),
    ]


def without(body: Body, *indices: int) -> Body:
    """A core that loses its layer gets an outline of its own."""
    parts = [
        Part.within(curve, part.maps, part.name) if part.is_core and index - 1 in indices else part
        for index, (part, curve) in enumerate(zip(body.parts, body.outlines(), strict=True))
    ]
    return Body(tuple(part for index, part in enumerate(parts) if index not in indices))


def _replaced(body: Body, index: int, *parts: Part) -> Body:
    return Body((*body.parts[:index], *parts, *body.parts[index + 1 :]))


def _is_plain(body: Body, index: int) -> bool:
    """Neither a layer nor a core."""
    return not any(part.is_core for part in body.parts[index : index + 2])


def _covers(fit: Fit) -> list[np.ndarray]:
    """The cells within each outline."""
    indices = set(range(len(fit.body.parts)))
    return [_cover(fit, without(fit.body, *indices - {index})) for index in sorted(indices)]


def _cover(fit: Fit, alone: Body) -> np.ndarray:
    shape = fit.linearized.solver.problem.grid.shape
    return fit.linearized.paint(alone).shares(Sites(shape))[1].reshape(shape) > 0.5


def _disk(fit: Fit, cell: tuple[int, ...], radius: float) -> Part:
    """About a cell, of the material that is there."""
    painting = fit.linearized.paint(fit.body)
    (x, y), grid = cell, painting.grid
    maps = painting.fine[1:, FINE * x, FINE * y] @ [part.maps for part in fit.body.parts]
    return Part.within(curves.ellipse(complex(grid.x[x], grid.y[y]), radius, 1j * radius), maps)


def _named(fit: Fit) -> Moves:
    body, material_model = fit.body, fit.linearized.solver.material_model
    deviations = body.with_vector(np.sqrt(fit.covariance.diagonal()))
    for index, (part, spread) in enumerate(zip(body.parts, deviations.parts, strict=True)):
        for name, maps in material_model.known.items():
            allowed = np.hypot(spread.maps, material_model.prior(maps, name)[1])
            if name != part.name and np.all(np.abs(maps - part.maps)[:2] < NEAR * allowed[:2]):
                yield _replaced(body, index, replace(part, maps=maps, name=name))
        if part.name:
            yield _replaced(body, index, replace(part, name=None))


def _dropped(body: Body) -> Moves:
    if len(body.parts) == 1:
        return
    for index, part in enumerate(body.parts):
        rest = without(body, index)
        if part.is_core:  # its material is the bulk's
            rest = _replaced(rest, index - 1, replace(rest.parts[index - 1], maps=part.maps))
        yield rest


def _merged(fit: Fit, covers: list[np.ndarray]) -> Moves:
    body, grid = fit.body, fit.linearized.solver.problem.grid
    for first, second in itertools.combinations(range(len(covers)), 2):
        (one, other), both = (covers[first], covers[second]), covers[first] & covers[second]
        union = ndimage.binary_closing(one | other) | one | other
        are_plain = _is_plain(body, first) and _is_plain(body, second)
        is_beside = one.any() and both.sum() < 0.95 * other.sum()
        if are_plain and is_beside and ndimage.label(union)[1] == 1:
            maps = np.average(
                [body.parts[i].maps for i in (first, second)], 0, [one.sum(), other.sum()]
            )
            whole = Part.within(outline(union, grid), maps)
            yield without(_replaced(body, first, whole), second)


def _rounded(fit: Fit, covers: list[np.ndarray]) -> Moves:
    """An outline does not close a false inlet by small steps. The inlet may be an inclusion."""
    body, grid = fit.body, fit.linearized.solver.problem.grid
    for index, (part, curve) in enumerate(zip(body.parts, body.outlines(), strict=True)):
        hull = curve[
            ConvexHull(np.column_stack([curve.real, curve.imag]), qhull_options="QJ").vertices
        ]
        if part.is_core or len(hull) == len(curve):
            continue
        whole = Part.within(hull, part.maps, part.name)
        yield (closed := _replaced(body, index, whole))
        depths = ndimage.distance_transform_edt(_cover(fit, Body((whole,))) & ~covers[index])
        labels, count = ndimage.label(depths > 1)
        if count:
            deepest = ndimage.maximum_position(depths, labels, 1 + np.arange(count))
            disks = (_disk(fit, cell, grid.cell * depths[cell]) for cell in deepest)
            yield Body((*closed.parts, *disks))


def _redrawn(fit: Fit) -> Moves:
    """A part anew from what shows of it: two blobs lose the thread between them."""
    body, grid = fit.body, fit.linearized.solver.problem.grid
    for index, share in enumerate(fit.linearized.paint(body).fine[1:]):
        if not (_is_plain(body, index) and body.parts[index].roughness > FIRST_ROUGHNESS):
            continue
        shown = ndimage.gaussian_filter(share, FINE)[FINE // 2 :: FINE, FINE // 2 :: FINE]
        labels, count = ndimage.label(shown > 0.7 * max(shown.max(), 0.5))
        patches = (
            ndimage.binary_dilation(labels == n) & (shown > shown.max() / 2)
            for n in range(1, count + 1)
        )
        if count:
            new = [Part.within(outline(patch, grid), body.parts[index].maps) for patch in patches]
            yield _sorted(_replaced(body, index, *new))


def _sorted(body: Body) -> Body:
    """The largest first, and each core after its layer."""
    sizes = list(map(curves.area, body.outlines()))
    keys = [-sizes[index - part.is_core] for index, part in enumerate(body.parts)]
    return Body(tuple(body.parts[index] for index in np.argsort(keys, kind="stable")))


def _lined(body: Body, covers: list[np.ndarray]) -> Moves:
    """A part within another becomes its core."""
    radii = list(map(curves.radius, body.outlines()))
    for outer, inner in itertools.combinations(range(len(covers)), 2):
        is_inside = np.sum(covers[outer] & covers[inner]) > 0.8 * covers[inner].sum()
        if _is_plain(body, outer) and is_inside and radii[inner] < radii[outer]:
            core = Part.beneath(radii[outer] - radii[inner], body.parts[inner].maps)
            yield _replaced(without(body, inner), outer, body.parts[outer], core)


def _layered(fit: Fit, covers: list[np.ndarray]) -> Moves:
    """A thin layer around each outermost part, which pixels hide."""
    body, material_model, outlines = (
        fit.body,
        fit.linearized.solver.material_model,
        fit.body.outlines(),
    )
    radii = list(map(curves.radius, outlines))
    for index, part in enumerate(body.parts):
        if part.is_core and part.roughness > FIRST_ROUGHNESS:
            yield _replaced(body, index, Part.within(outlines[index], part.maps))
        if not _is_plain(body, index):
            continue
        if any(np.sum(cover & covers[index]) > covers[index].sum() / 2 for cover in covers[:index]):
            continue
        sides = sorted(
            [material_model.liquid, material_model.liquid + complex(*part.maps[:2])], key=abs
        )
        for factor, side in zip(LAYERS, sides, strict=True):
            depth, maps = (
                LAYER * radii[index],
                material_model.plain(factor * side - material_model.liquid),
            )
            layer = Part.within(curves.inset(outlines[index], -depth / 2), maps)
            core = Part.beneath(depth, part.maps, part.name)
            yield _replaced(body, index, layer, core)


def _added(fit: Fit, errors: Errors, radius: float) -> Moves:
    """Small disks where the residual points."""
    scores, grid = (
        fit.linearized.explainable(errors.scales, radius),
        fit.linearized.solver.problem.grid,
    )
    peaks = scores * (scores == ndimage.maximum_filter(scores, 1 + 2 * int(radius / grid.cell)))
    for cell in np.argwhere(peaks)[np.argsort(-peaks[peaks > 0])[:NEW_PARTS]].tolist():
        yield Body((*fit.body.parts, _disk(fit, tuple(cell), radius)))


def _split(body: Body, wavelength: float) -> Moves:
    """Pixels run two neighbours together into one long part."""
    for index, (part, curve) in enumerate(zip(body.parts, body.outlines(), strict=True)):
        centred = curve - curve.mean()
        long = np.exp(0.5j * np.angle(np.sum(centred**2)))
        major, minor = (np.ptp((centred / axis).real) / 2 for axis in (long, 1j * long))
        if _is_plain(body, index) and 1.25 * minor < major < wavelength:
            ends = (curve.mean() + side * major * long / 2 for side in (-1, 1))
            halves = (curves.ellipse(end, 0.48 * major * long, 0.9j * minor * long) for end in ends)
            yield _replaced(body, index, *(Part.within(h, part.maps) for h in halves))
