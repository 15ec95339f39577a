"""What the incident field tells about the data: their time convention, units and mix-ups."""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float
from scipy import optimize

from jaxccsi.base.errors import InputError, QualityWarning
from jaxccsi.instrument.calibration import Pairs, arc, incident_misfit
from jaxccsi.instrument.gains import unknown_gains
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.convention import CONJUGATED, Convention, convention_of
from jaxccsi.scene.materials import VACUUM_PERMITTIVITY, Medium, Tabulated, split_permittivity
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.scene.units import hertz

# Phases agree with a model if they scatter by less than about 35°, and disagree clearly if their
# scatter, 1 − coherence, is several times as large.
AGREEING, CLEARLY = 0.2, 3.0
DISAGREEING = 0.3
BEAM_DEGREES = 15  # horns are like ideal sources only this near their axis
ARCS = (60, 5)  # in degrees, over which to compare the two fields; the second suits horns
FEWEST_IN_BEAM = 5  # receivers per source; a ring's symmetry makes two or three agree anyway
FEWEST_PHASES = 8  # to spare, since fewer may agree by chance
HARMLESS_MISFIT = 0.01  # of the incident field, and of the background
SCALES = np.linspace(-0.4, 0.4, 21)  # logarithms of the permittivity, against the stated one

SWAPPED = (
    "Ideal sources miss the incident field by {:.1%}, but the total field by only {:.1%}. "
    "The two scans seem to be swapped: the incident field is the one without the target. "
    "Exchange the two files, or the names of the two fields."
)
UNEXPLAINED = (
    "The phases of the incident field fit ideal sources in neither time convention. Likely causes "
    "are the antenna positions, their order, and the background's permittivity; check those."
)
INSIST = "To go on all the same, name a calibration, as in --calibration opposite."


USUAL_SIZES = (0.3, 100)  # of an array, in its longest wavelength
SUSPECT_SIZE = 1000
SLIPS = {
    1e-3: "in millimetres, under a heading in metres",
    1e-2: "in centimetres, under a heading in metres",
    0.0254: "in inches, under a heading in metres",
    1e3: "in metres, under a heading in millimetres",
}


def diagnose(data: Measurements, unit: Samples) -> list[str]:
    """Doubts about the data, given the field of unit sources at the receivers."""
    if convention_by_direct_wave(data, unit) is Convention.OPPOSITE:
        return [CONJUGATED]
    if data.incident is None:
        return []
    swapped = replace(data, incident=data.total)
    for degrees in (degrees for degrees in ARCS if _dense_arc(data, degrees).any()):
        as_given, other = (_overall(incident_misfit(d, unit, degrees)) for d in (data, swapped))
        if other < AGREEING and as_given > CLEARLY * other:
            return [SWAPPED.format(as_given, other)]
    # A directive antenna is like an ideal one only towards the target, which is all that counts.
    field = data.incident * (data.mask & ~data.coincident)
    beams = (_dense_arc(data, degrees) for degrees in (BEAM_DEGREES, ARCS[0]))
    in_space = [s for beam in beams for s in _scatters(field, unit, beam)[:2] if np.isfinite(s)]
    return [UNEXPLAINED] if min(in_space, default=0) > DISAGREEING else []


def convention_by_direct_wave(data: Measurements, unit: Samples) -> Convention:
    """Most of a total field is the direct wave too, which is enough to tell."""
    if (direct := data.total if data.incident is None else data.incident) is None:
        return Convention.UNTOLD
    field, beam = direct * (data.mask & ~data.coincident), _dense_arc(data, BEAM_DEGREES)
    # Twice the scatter is the squared misfit of the phasors.
    given, conjugated = (2 * _scatters(own, unit, beam) for own in (field, field.conj()))
    return convention_of(zip(given, conjugated, strict=True))


def require_fitting_background(data: Measurements) -> None:
    """Refuse a background that the incident field contradicts. Each source has its own factor."""
    if data.incident is None:
        return
    few, middle = data.thinned(3), data.frequencies[len(data.frequencies) // 2]
    stated = few.background.at(middle)

    def medium(change: Float[np.ndarray, " 2"]) -> Medium:
        """Its permittivity is scaled, and its loss tangent moved."""
        loss = 2 * np.pi * middle * VACUUM_PERMITTIVITY * stated.permittivity * change[1]
        return Medium(stated.permittivity * np.exp(change[0]), max(stated.conductivity + loss, 0))

    def misfit(change: Float[np.ndarray, " 2"]) -> float:
        relative = medium(change).relative(few.frequencies) - stated.relative(few.frequencies)
        relative += few.background.relative(few.frequencies)
        permittivity, conductivity = split_permittivity(relative, few.frequencies)
        columns = few.frequencies, permittivity.clip(min=0.1), conductivity.clip(min=0)
        table = Tabulated(*(column.tolist() for column in columns))
        return _overall(incident_misfit(replace(few, background=table), degrees=180))

    if (before := misfit(np.zeros(2))) < HARMLESS_MISFIT:
        return
    # Phases wrap, so a descent from the stated background could not find one that is far off.
    start = min((np.array([scale, 0]) for scale in SCALES), key=misfit)
    simplex = start + np.vstack([np.zeros(2), (SCALES[1] - SCALES[0]) / 2 * np.eye(2)])
    options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-3, "maxfev": 40}
    best = optimize.minimize(misfit, start, method="Nelder-Mead", options=options)
    if CLEARLY * best.fun < before and np.linalg.norm(best.x) > HARMLESS_MISFIT:
        found = medium(best.x)
        raise InputError(
            f"The incident field contradicts the background: with a permittivity of "
            f"{stated.permittivity:.4g} and {stated.conductivity:.3g} S/m ideal sources miss it by "
            f"{before:.0%}, and with {found.permittivity:.4g} and {found.conductivity:.3g} S/m by "
            f"{best.fun:.1%}. Correct --background, or else the antennas' distances. {INSIST}"
        )


def phase_scatter(data: Measurements) -> float:
    """How far the phases are from those of ideal sources at best, in either time convention."""
    assert data.incident is not None
    unit, beam = direct_field(data), _dense_arc(data, BEAM_DEGREES)
    field = data.incident * (data.mask & ~data.coincident)
    return float(
        np.fmin.reduce(
            [_scatters(candidate, unit, beam)[:2] for candidate in (field, field.conj())], None
        )
    )


def act_on_doubts(doubts: Iterable[str], data: Measurements, is_default: bool = False) -> None:
    """Refuse data that would give a wrong image, and warn of the rest.

    A user overrules the evidence by stating the convention, or by naming a calibration where the
    default one finds no fit.
    """
    for doubt in doubts:
        is_swapped = doubt.endswith(SWAPPED.rpartition("}")[2])
        if is_swapped or (doubt == CONJUGATED and not data.convention_stated):
            raise InputError(doubt)
        if doubt == UNEXPLAINED and is_default:
            raise InputError(f"{doubt} {INSIST}")
        warnings.warn(doubt, QualityWarning, stacklevel=2)


def gain_free_misfit(data: Measurements) -> float:
    """Of the incident field by ideal sources with any gains, in either time convention."""
    if data.incident is None or not data.gives_values:
        return 1.0
    few = data.thinned(4)
    unit, pairs = direct_field(few), few.mask & ~few.coincident
    misfits = []
    for field in (few.incident * pairs, few.conjugated().incident * pairs):
        fitted = unknown_gains(field, unit, 1.0 * pairs).pairs * unit * pairs
        misfits.append(np.linalg.norm(field - fitted) / np.linalg.norm(field))
    return float(min(misfits))


def nonreciprocal_share(data: Measurements) -> float:
    """How far Sᵢⱼ is from Sⱼᵢ, whatever the gains are; 1 if not every pair is measured twice."""
    if not data.is_reciprocal or 2 * (both := data.mask & data.mask.mT).sum() < data.mask.sum():
        return 1.0
    field = (data.scattered if data.total is None else data.total) * both
    fitted = unknown_gains(field, field.mT, 1.0 * both).pairs * field.mT
    return float(np.linalg.norm(field - fitted) / np.linalg.norm(field))


def _dense_arc(data: Measurements, degrees: float) -> Pairs:
    pairs = arc(data, degrees)
    return pairs & (pairs.sum(axis=-1, keepdims=True) >= FEWEST_IN_BEAM)


def _scatters(measured: Samples, unit: Samples, beam: Pairs) -> Float[np.ndarray, " 3"]:
    """How the phase differs from the model's over all receivers, in the beam, and in its slope.

    The first two are blind to each source's phase, and the slope over frequency to any fixed phase
    of a port.
    """
    sizes = np.abs(measured) / np.abs(measured).max(axis=(1, 2), keepdims=True).clip(min=1e-300)
    phases = np.sqrt(sizes) * np.exp(1j * np.angle(measured * unit.conj())) * (unit != 0)
    lag = max(1, len(phases) // 4)  # steps of a dense sweep are too small to show a slope
    slopes = phases[lag:] * phases[:-lag].conj()
    return np.array([*map(_scatter, (phases, phases * beam, slopes.reshape(-1, unit[0].size)))])


def _scatter(phasors: Complex[np.ndarray, "... member"]) -> float:
    """1 − the coherence within each group, if there are enough to tell."""
    if np.count_nonzero(phasors) - np.count_nonzero(phasors.any(axis=-1)) < FEWEST_PHASES:
        return np.nan
    return float(1 - np.abs(phasors.sum(axis=-1)).sum() / np.abs(phasors).sum())


def _overall(levels: np.ndarray) -> float:
    return float(np.sqrt(np.mean(levels**2)))


def require_right_unit(data: Measurements) -> None:
    """Refuse an array of odd size whose incident field fits it only in another unit."""
    size, (least, most) = _size(data), USUAL_SIZES
    if least < size < most or data.incident is None or data.source_type == "plane":
        return
    few = replace(data.thinned(4), enclosure=None)
    if not phase_scatter(few) > AGREEING:
        return
    for factor, slip in SLIPS.items():
        if least < factor * size < most:
            ends = {end: factor * getattr(few, end) for end in ("transmitters", "receivers")}
            if phase_scatter(replace(few, **ends)) < AGREEING:
                raise InputError(
                    f"{_spans(data)}, and the incident field fits them only if that is "
                    f"{factor:g} times as much. The positions seem to be {slip}. Correct their "
                    "unit, as in tx_x_mm, or else that of the frequencies."
                )


def require_searchable(data: Measurements) -> None:
    """Refuse to search a huge array for its target, unless the incident field confirms its size."""
    if data.source_type == "plane" or _size(data) <= SUSPECT_SIZE:
        return
    if data.incident is None or not phase_scatter(data.thinned(4)) < AGREEING:
        raise InputError(
            f"{_spans(data)}. If the positions are in millimetres, name that unit, as in tx_x_mm. "
            "If they are right, say where the target is, with --domain."
        )


def _size(data: Measurements) -> float:
    return np.ptp(data.antennas, axis=0).max() / data.background.wavelength(data.frequencies[0])


def _spans(data: Measurements) -> str:
    return (
        f"The antennas span {np.ptp(data.antennas, axis=0).max():.4g} m, or {_size(data):.4g} "
        f"wavelengths at {hertz(data.frequencies[0])}"
    )
