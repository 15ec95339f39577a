"""The self-calibration of a laboratory array on its empty tank, and when it is the default."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import joblib
import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.base.errors import InputError
from jaxccsi.base.progress import doing
from jaxccsi.instrument import selection
from jaxccsi.instrument.calibration import arc, fit
from jaxccsi.instrument.diagnosis import CLEARLY, SWAPPED
from jaxccsi.instrument.empty_tank import Tank, Trial, Unknown, relative_norms
from jaxccsi.instrument.gains import Gains
from jaxccsi.instrument.selection import GOOD_ERROR, Swap, swapped
from jaxccsi.instrument.stations import Stations, is_whole_network, with_model
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.convention import CONJUGATED, Convention, convention_of
from jaxccsi.scene.layouts import Points
from jaxccsi.scene.materials import VACUUM, Substance
from jaxccsi.scene.measurements import Measurements, Samples
from jaxccsi.scene.units import hertz

MODELS = {
    "line": "line sources",
    "short-dipole": "short dipoles, whose waves spread in 3-D",
    "coupled": "coupled dipoles, whose waves spread in 3-D and scatter between them",
}


@dataclass(frozen=True, eq=False, repr=False)
class PortFit:
    """The instrument that explains an empty tank. ``print`` it for a summary.

    Attributes:
        frequencies: In Hz.
        sending, sensing: The ports' gains, as (frequency, source) and (frequency, receiver).
        stated, positions: Of each antenna in m, as (antenna, axis), before and after the fit.
        misfit_before, misfit: Of the empty tank at each frequency, by the drawing and by the fit.
            Both have a free factor for each source. A fit that does worse is not kept.
        error: How far a typical pair is from the model, relative to it and beyond the noise.
        findings: What was fitted, in words.
        liquid: The background, if it was fitted.
        doubts: What the user should check, such as a dead port.
        swaps: The ports that were exchanged, counted from 0, and at which ends.
        data: The measurements that were fitted. They are not stored.
        antenna_model: The one that explains the empty tank, as in ``Measurements``.
    """

    frequencies: Float[np.ndarray, " frequency"]
    sending: Complex[np.ndarray, "frequency source"]
    sensing: Complex[np.ndarray, "frequency receiver"]
    stated: Points
    positions: Points
    misfit_before: Float[np.ndarray, " frequency"]
    misfit: Float[np.ndarray, " frequency"]
    error: float
    findings: tuple[str, ...]
    doubts: tuple[str, ...]
    swaps: tuple[tuple[int, int, str], ...] = ()
    liquid: Substance | None = None
    data: Measurements | None = None
    antenna_model: str = "line"

    def apply(self, data: Measurements) -> Measurements:
        """``data`` of this instrument as ideal antennas would have given them."""
        stations = Stations.of(data)
        rows = np.abs(self.frequencies[:, None] / data.frequencies - 1).argmin(axis=0)
        alike = data.mask.shape[1:] == (self.sending.shape[1], self.sensing.shape[1])
        alike = alike and stations.positions.shape == self.stated.shape
        if not (alike and np.allclose(stations.positions, self.stated, atol=1e-6)):
            raise InputError("This calibration is of other antennas. Calibrate on these data.")
        if not np.allclose(self.frequencies[rows], data.frequencies, rtol=1e-6):
            raise InputError(f"This calibration has only {hertz(self.frequencies)}. Select those.")
        if self.antenna_model != "line":
            data = with_model(data, self.antenna_model)
        for swap in self.swaps:
            data = swapped(data, stations, swap)
        gains = Gains(self.sending[rows], self.sensing[rows]).pairs
        inverse = 1 / np.where(gains != 0, gains, np.inf)
        if not np.array_equal(self.positions, self.stated):
            data = stations.moved(data, self.positions - self.stated)
        return replace(
            data,
            scattered=inverse * data.scattered,
            incident=None if data.incident is None else inverse * data.incident,
            mask=data.mask & (gains != 0),
            background=self.liquid or data.background,
        )

    def __repr__(self) -> str:
        before, after = (
            np.sqrt(np.mean(levels**2)) for levels in (self.misfit_before, self.misfit)
        )
        model = "point dipoles" if self.stated.shape[1] == 3 else MODELS[self.antenna_model]
        return (
            f"Fitted to the empty tank: {'; '.join(self.findings)}. "
            f"The antennas are modelled as {model}. "
            f"Its misfit is now {100 * after:.3g} %, from {100 * before:.3g} %."
        )


MOST_STATIONS = 128  # of receivers that do not send; more are the places of one on a turntable
FITTED_FREQUENCIES = 6  # for the geometry, which all share
EXACT = 1e-6
WELL_EXPLAINED = 0.015  # a misfit of the empty tank that calls for no other explanation
# A richer model of the antennas must lower the misfit to this share, or it would hide a faulty
# port.
BETTER_MODEL = 0.8
NOTABLE_SCALE = 0.03  # a relative error of all values of an image
WORTH_FITTING = 0.6  # times the misfit with a factor for each source
ENDS = {"both": "", "sending": " when they send", "sensing": " when they receive"}
POOR = (
    "Ideal antennas explain the empty tank poorly in either time convention, so values in the "
    "image are rough. Likely causes are directive antennas, their positions and order, and "
    "the background's permittivity; check those."
)
_last_fit: dict[str, PortFit] = {}  # choosing a grid and building a problem both need it


@dataclass(frozen=True)
class Ports:
    """Calibrate a laboratory array on its own empty tank, which is the data's incident field.

    Each argument allows something to be fitted. It is fitted only if the data call for it.

    Args:
        gains: A complex gain for each port, direction and frequency; else one per frequency.
        positions: A small shift of each antenna.
        radius: The distance from the centre at which all antennas seem to radiate.
        liquid: The background's permittivity and conductivity, and their course over frequency.

    Examples:
        >>> import jaxccsi as cs
        >>> ports = cs.ring(16, 0.1)
        >>> drawn = cs.experiment([1e9], ports, ports, background=cs.Medium(20, 0.2))
        >>> flaws = cs.Flaws(position=0)
        >>> Ports().fit(flaws.distort(drawn, drawn)).findings
        ('a gain for each port',)
    """

    gains: bool = True
    positions: bool = True
    radius: bool = True
    liquid: bool = True

    def fit(self, data: Measurements) -> PortFit:
        """Fit the instrument to the incident field of ``data``."""
        if data.incident is None or data.source_type == "plane":
            raise InputError(
                "Calibrating the ports needs the empty tank's field, between antennas that are not "
                "plane waves. Measure it, or choose another calibration."
            )
        key = joblib.hash((self, data))
        if (found := _last_fit.get(key)) is None:
            _last_fit.clear()
            found = _last_fit[key] = self._fit(data)
        return found

    def _allowed(self, data: Measurements) -> frozenset[Unknown]:
        liquid = self.liquid and data.background != VACUUM
        flags = self.gains, self.positions, self.radius, liquid, liquid
        return frozenset(unknown for unknown, flag in zip(Unknown, flags, strict=True) if flag)

    @doing("Calibrating the ports")
    def _fit(self, given: Measurements) -> PortFit:
        stations, allowed = Stations.of(given), self._allowed(given)
        dead = selection.dead_ports(_tank(given))
        live = replace(given, mask=given.mask & ~dead[0][:, None] & ~dead[1])
        model, trial = _best_model(live, allowed)
        data = with_model(live, model)
        mix_up = _mix_up(trial, allowed)
        swaps: list[Swap] = []
        while not mix_up and (swap := selection.find_swap(trial, swaps)):
            data, swaps = selection.swapped(data, stations, swap), [*swaps, swap]
            trial = _explained(data, allowed)
        whole = replace(trial.tank, data=data, pairs=data.mask & ~data.coincident)
        final = trial
        if len(data.frequencies) > len(trial.fitted):
            final = Trial.at(whole, trial.unknowns, trial.values)
            if not whole.is_directive:
                final = Trial.at(whole, trial.unknowns, trial.values, final.weights)
        # For a fair comparison, both have the same pairs and a free factor for each source.
        drawn = replace(data if model == "line" else live, antenna_model=None)
        before, after = _misfit_by_source(drawn), _misfit_by_source(data, final.fitted)
        built, gains = whole.as_built(trial.values), final.gains
        findings = tuple(_findings(trial, built))
        if np.linalg.norm(after) > np.linalg.norm(before) + EXACT:
            pairs = arc(data, 0.0) if whole.is_directive else whole.pairs
            factors = fit(direct_field(data)[..., None], whole.measured, pairs)[..., 0]
            built, gains = data, Gains(factors, np.ones_like(gains.sensing))
            after = _misfit_by_source(data)
            findings = ("one factor for each source, since nothing more did better",)
        doubts = [
            *_dead(stations, *dead),
            *(
                f"Ports {stations.name(a)} and {stations.name(b)} seem to be swapped{ENDS[ends]}, "
                "and were exchanged in the data. Check their cables, and the antenna table."
                for a, b, ends in swaps
            ),
        ]
        if doubt := mix_up or (POOR if whole.is_directive else _scale_doubt(built, data, allowed)):
            doubts.append(doubt)
        return PortFit(
            data.frequencies,
            gains.sending * ~dead[0],
            gains.sensing * ~dead[1],
            stations.positions,
            Stations.of(built).positions,
            before,
            after,
            trial.typical_error,
            findings,
            tuple(doubts),
            tuple(swaps),
            None if built.background is given.background else built.background,
            given,
            model,
        )


def _models(data: Measurements) -> list[str]:
    """Those that the data allow, the simplest first."""
    if data.antenna_model or data.polarization != "tm" or data.enclosure:
        return [data.antenna_model or "line"]
    return ["line", "short-dipole", *["coupled"] * is_whole_network(data)]


def _best_model(data: Measurements, allowed: frozenset[Unknown]) -> tuple[str, Trial]:
    best, *others = _models(data)
    trial = _explained(with_model(data, best), allowed)
    for model in others:
        if trial.error > WELL_EXPLAINED:
            rival = _explained(with_model(data, model), allowed)
            if rival.error < BETTER_MODEL * trial.error:
                best, trial = model, rival
    return best, trial


def _explained(data: Measurements, allowed: frozenset[Unknown]) -> Trial:
    return selection.best(selection.start(_tank(data), allowed), allowed)


def fitted_ports(
    data: Measurements, chosen: object = None, among_objects: bool = False
) -> PortFit | None:
    """The fit that a choice of calibration asks for. By default, one where it helps."""
    chosen = Ports() if isinstance(chosen, str) and chosen == "ports" else chosen
    if isinstance(chosen, Ports | PortFit):
        if among_objects:
            raise InputError(
                "Ports cannot be calibrated among known objects. Calibrate over an arc."
            )
        return chosen.fit(data) if isinstance(chosen, Ports) else replace(chosen, data=data)
    if chosen is not None or among_objects or data.incident is None or data.source_type == "plane":
        return None
    if data.antenna_model == "coupled":
        return Ports().fit(data)
    if not (has_ports(data) and (data.incident * ~data.coincident).any(axis=(1, 2)).all()):
        return None
    before = np.mean(_misfit_by_source(data.thinned(FITTED_FREQUENCIES)))
    if before < EXACT:
        return None
    if is_switched(data):
        return Ports().fit(data)
    # Separate sources and receivers: only if the receivers' gains or another model explain much.
    gains = frozenset({Unknown.GAINS})
    trials = (selection.start(_tank(with_model(data, model)), gains) for model in _models(data))
    if all(trial.error > WORTH_FITTING * before for trial in trials):
        return None
    return found if np.mean((found := Ports().fit(data)).misfit) < GOOD_ERROR else None


def has_ports(data: Measurements) -> bool:
    """Whether each receiver may have a gain of its own."""
    return len(data.receivers) <= MOST_STATIONS or is_switched(data)


def is_switched(data: Measurements) -> bool:
    """Whether most of the receivers also send, as behind a switch."""
    return bool(data.coincident.any(axis=0).mean() > 0.5)


def _tank(data: Measurements) -> Tank:
    few, band = data.thinned(FITTED_FREQUENCIES), (data.frequencies[0], data.frequencies[-1])
    return Tank(few, few.mask & ~few.coincident, Stations.of(few), band)


def _misfit_by_source(
    data: Measurements, model: Samples | None = None
) -> Float[np.ndarray, " frequency"]:
    """Of the empty tank by a model, or by the drawing, with the best factor for each source."""
    pairs, unit = data.mask & ~data.coincident, direct_field(data) if model is None else model
    measured = data.incident * pairs
    return relative_norms(measured - pairs * unit * fit(unit[..., None], measured, pairs), measured)


def _dead(stations: Stations, sending: np.ndarray, sensing: np.ndarray) -> Iterator[str]:
    mute, deaf = set(stations.sending[sending]), set(stations.sensing[sensing])
    for port in sorted(mute | deaf):
        ends = "both" if port in mute & deaf else "sending" if port in mute else "sensing"
        when = {"both": "", "sending": " when it sends", "sensing": " when it receives"}[ends]
        yield f"Port {stations.name(port)} seems dead{when}, and is left out. Check its cable."


def _mix_up(trial: Trial, allowed: frozenset[Unknown]) -> str | None:
    """Would the conjugate, or the total field, make a far better empty tank?"""
    if trial.error < WELL_EXPLAINED:
        return None
    data = trial.tank.data
    misfits = trial.error**2, _explained(data.conjugated(), allowed).error ** 2
    if convention_of([misfits]) is Convention.OPPOSITE:
        return CONJUGATED
    other = _explained(replace(data, incident=data.total), allowed).error
    return SWAPPED.format(trial.error, other) if CLEARLY * other < trial.error else None


def _scale_doubt(
    built: Measurements, drawn: Measurements, allowed: frozenset[Unknown]
) -> str | None:
    """Without a wall, a smaller array and a lighter liquid give the very same waves."""
    fitted, stated = (Stations.of(data).radii.mean() for data in (built, drawn))
    factor, middle = (fitted / stated) ** 2, built.frequencies[len(built.frequencies) // 2]
    if built.enclosure or Unknown.LIQUID not in allowed or abs(factor - 1) < NOTABLE_SCALE:
        return None
    liquid = built.background.at(middle)
    return (
        f"The empty tank contradicts either the antennas' radius or the background liquid. The "
        f"radius was taken to be {1e3 * fitted:.1f} mm in place of {1e3 * stated:.1f}. If instead "
        f"the liquid has a permittivity of {factor * liquid.permittivity:.3g} and "
        f"{factor * liquid.conductivity:.3g} S/m, the image's values are {1 / factor - 1:+.0%} "
        "off. Correct --background, or confirm it with --calibration ports:gains,positions,radius "
        "(Ports(liquid=False))."
    )


def _findings(trial: Trial, built: Measurements) -> Iterator[str]:
    shifts, change, _ = trial.tank.unpacked(trial.values)
    yield "a gain for each port" if Unknown.GAINS in trial.unknowns else "one gain for all ports"
    if Unknown.POSITIONS in trial.unknowns:
        yield f"positions, moved by {1e3 * np.linalg.norm(shifts, axis=1).mean():.2g} mm on average"
    if Unknown.RADIUS in trial.unknowns:
        stated = 1e3 * trial.tank.stations.radii.mean()
        yield f"an effective radius of {(1 + change) * stated:.1f} mm in place of {stated:.1f}"
    if trial.unknowns & {Unknown.LIQUID, Unknown.DISPERSION}:
        middle = built.frequencies[len(built.frequencies) // 2]
        liquid = built.background.at(middle)
        yield (
            f"a liquid of permittivity {liquid.permittivity:.3g} and {liquid.conductivity:.3g} S/m "
            f"at {hertz(middle)}"
        )
