"""Choose what the empty tank's data determine, and find ports that are dead or swapped."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.base.errors import InputError
from jaxccsi.instrument.diagnosis import CLEARLY
from jaxccsi.instrument.empty_tank import LIQUID_TERMS, RADIUS_PRIOR, Tank, Trial, Unknown
from jaxccsi.instrument.gains import are_dead, unknown_gains
from jaxccsi.instrument.stations import Stations
from jaxccsi.physics.antennas import direct_field
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.measurements import Measurements

# Relative changes of the array's radius to start from. Phases wrap, so a descent from the drawing
# cannot find a radius that is far off.
RADII = np.linspace(-0.4, 0.12, 37)
# Likewise, for the logarithms of the permittivity and the conductivity.
LIQUIDS = np.array(list(itertools.product(np.linspace(-0.5, 0.5, 15), (-0.6, 0.0, 0.6))))
# Above this error the antennas are directive. Positions would then be fitted to the model's own
# failings, so only the phases are used.
FAIR_ERROR = 0.3
# The weight that directive antennas keep where they see each other edge-on, and are least ideal.
SIDEWAYS = 0.2
GOOD_ERROR = 0.1  # a model this good needs no start from afar
POOR_PORT = 0.1  # a swapped one's squared misfit, at the least
SUSPECTS = 4  # ports, so that two swaps are found too

Swap = tuple[int, int, str]  # two stations, and the ends at which they are exchanged


def start(tank: Tank, allowed: frozenset[Unknown]) -> Trial:
    """The drawing as it is, with a gain per port if the pairs outnumber them."""
    live = sum(tank.pairs.any(axis=(0, axis)).sum() for axis in (1, 2))
    enough = np.median(tank.pairs.sum(axis=(1, 2))) > live
    unknowns = allowed & {Unknown.GAINS} if enough else frozenset()
    return Trial.at(tank, unknowns, tank.priors(frozenset())).refined(unknowns)


def scaled(first: Trial, allowed: frozenset[Unknown]) -> list[Trial]:
    """Other radii and liquids. Without a wall, the two differ in the waves' decay alone."""
    trials, is_far = [first], first.error > GOOD_ERROR
    if Unknown.RADIUS in allowed:
        trials.append(
            (_other_radius(first) if is_far else first).refined(first.unknowns | {Unknown.RADIUS})
        )
    if Unknown.LIQUID in allowed and is_far and isinstance(first.tank.data.background, Medium):
        other = _other_liquid(first)
        trials.append(other.refined(other.unknowns))
    return trials


def _other_radius(first: Trial) -> Trial:
    starts, stations = [first], first.tank.stations
    for change in RADII:
        values = first.tank.packed(0 * stations.positions, change, np.zeros((2, LIQUID_TERMS)))
        with suppress(InputError):  # beyond the wall
            starts.append(Trial.at(first.tank, first.unknowns | {Unknown.RADIUS}, values))
    return min(starts, key=lambda trial: trial.cost)


def _other_liquid(first: Trial) -> Trial:
    """Each frequency picks its own liquid, and a line is drawn through those."""
    tank, shifts, costs = first.tank, 0 * first.tank.stations.positions, []
    for scales in LIQUIDS:
        values = tank.packed(shifts, 0.0, np.outer(scales, np.eye(LIQUID_TERMS)[0]))
        errors = tank.measured - Trial.at(tank, first.unknowns, values).fitted
        costs.append(np.sum(tank.plain_weights * np.abs(errors) ** 2, axis=(1, 2)))
    powers = tank.powers(tank.data.frequencies) * [1, 1, 0]
    liquid = np.linalg.lstsq(powers, LIQUIDS[np.argmin(costs, axis=0)], rcond=None)[0].T
    unknowns = first.unknowns | {Unknown.LIQUID, *[Unknown.DISPERSION] * (len(powers) > 1)}
    return Trial.at(tank, unknowns, tank.packed(shifts, 0.0, liquid))


def best(first: Trial, allowed: frozenset[Unknown]) -> Trial:
    """Add or drop one kind of unknown at a time, and keep what the criterion favours."""

    def toggled(trial: Trial, unknown: Unknown) -> Trial:
        if unknown not in allowed:
            return trial
        return _favoured([trial, trial.refined(trial.unknowns ^ {unknown})])

    trial = _favoured([first, *(toggled(t, Unknown.POSITIONS) for t in scaled(first, allowed))])
    if trial.typical_error > FAIR_ERROR:
        return by_phase(first, allowed)
    for unknown in (Unknown.LIQUID, Unknown.DISPERSION, Unknown.RADIUS):
        if unknown is not Unknown.DISPERSION or len(trial.fitted) > 1:
            trial = toggled(trial, unknown)
    return toggled(trial, Unknown.GAINS) if Unknown.GAINS in trial.unknowns else trial


def by_phase(first: Trial, allowed: frozenset[Unknown]) -> Trial:
    """For antennas far from ideal: the radius at which the phases agree, and nothing finer."""
    tank, per_port = replace(first.tank, is_directive=True), Unknown.GAINS in first.unknowns
    weights = tank.plain_weights * np.abs(tank.measured) ** 2 * (1 + SIDEWAYS - tank.obliquity)
    phases, none = np.exp(1j * np.angle(tank.measured)), tank.priors(frozenset())

    def values(change: float) -> Float[np.ndarray, " value"]:
        return none + change / RADIUS_PRIOR * tank.priors(frozenset({Unknown.RADIUS}))

    def coherence(change: float) -> float:
        try:
            model = np.exp(1j * np.angle(direct_field(tank.as_built(values(change)))))
        except InputError:  # beyond the wall
            return 0.0
        fitted = model * np.exp(
            1j * np.angle(unknown_gains(phases, model, weights, per_port).pairs)
        )
        return float(np.sum(weights * phases * fitted.conj()).real)

    change = max(RADII, key=coherence) if Unknown.RADIUS in allowed else 0.0
    return Trial.at(tank, first.unknowns | allowed & {Unknown.RADIUS}, values(change))


def dead_ports(tank: Tank) -> tuple[Bool[np.ndarray, " source"], Bool[np.ndarray, " receiver"]]:
    """Those that pass far less than the others do, against the model."""
    powers = [np.abs(field * tank.pairs) ** 2 for field in (tank.measured, direct_field(tank.data))]
    found = []
    for axis in (2, 1):
        measured, model = (power.sum(axis=axis) for power in powers)
        levels = np.sqrt(measured / np.where(model > 0, model, np.inf))
        found.append(are_dead(levels) & model.any(axis=0))
    return found[0], found[1]


def swapped(data: Measurements, stations: Stations, swap: Swap) -> Measurements:
    """The data with two ports' columns, rows or both put back in place."""
    *pair, ends = swap
    orders = []
    for end, index in (("sending", stations.sending), ("sensing", stations.sensing)):
        order, (a, b) = (
            np.arange(len(index)),
            (np.flatnonzero(index == station) for station in pair),
        )
        if ends in (end, "both") and len(a) == len(b):
            order[a], order[b] = b, a
        orders.append(order)
    keep = np.ix_(np.arange(len(data.frequencies)), *orders)
    assert data.incident is not None
    mask = data.mask[keep] & ~data.coincident
    return replace(data, scattered=data.scattered[keep], incident=data.incident[keep], mask=mask)


def find_swap(trial: Trial, done: Sequence[Swap]) -> Swap | None:
    """An exchange among the ports that are explained worst, if they stand out from the others."""
    tank, shares = trial.tank, _unexplained(trial)
    if shares.max() < POOR_PORT:
        return None

    def tried(data: Measurements) -> Trial:
        changed = replace(tank, data=data, pairs=data.mask & ~data.coincident)
        return Trial.at(changed, trial.unknowns, trial.values)

    def cost(candidate: Trial) -> float:
        return candidate.cost / candidate.tank.pairs.sum()

    suspects = itertools.combinations(sorted(np.argsort(-shares)[:SUSPECTS].tolist()), 2)
    swaps = ((a, b, ends) for a, b in suspects for ends in ("both", "sending", "sensing"))
    trials = {
        swap: tried(swapped(tank.data, tank.stations, swap)) for swap in swaps if swap not in done
    }
    swap = min(trials, key=lambda candidate: cost(trials[candidate]))
    # In a small array a swap spoils every port, so the others are judged once it is undone.
    stands_out = shares.max() > CLEARLY * np.median(_unexplained(trials[swap]))
    return swap if stands_out and cost(trials[swap]) < cost(tried(tank.data)) else None


def _unexplained(trial: Trial) -> Float[np.ndarray, " station"]:
    """The share of each port's power, at its worse end. The weights would hide a fault."""
    tank, stations = trial.tank, trial.tank.stations
    errors, powers = np.abs(tank.measured - trial.fitted) ** 2, np.abs(tank.measured) ** 2
    shares = np.zeros(len(stations.positions))
    for axis, index in ((2, stations.sending), (1, stations.sensing)):
        left, whole = (values.sum(axis=(0, axis)) for values in (errors, powers))
        np.maximum.at(shares, index, left / np.where(whole > 0, whole, np.inf))
    return shares


def _favoured(trials: Sequence[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.score)
