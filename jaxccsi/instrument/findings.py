"""The faults of a scan, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float

from jaxccsi.instrument.faults import Faults, Scan
from jaxccsi.instrument.gains import middle_gain
from jaxccsi.instrument.score import NEGLIGIBLE
from jaxccsi.scene.units import hertz, place

PortGains = Complex[np.ndarray, "frequency port"]

NOTABLE = 0.05  # of the power that the image leaves; a change with less is not worth a line
STANDS_OUT = 4.0  # times the typical port's change
WRONG_SIGN = 0.25  # the distance of a gain from −1
MOSTLY = 0.7  # the share of the sources' changes that their delays must explain


def findings(scan: Scan, faults: Faults, least: float = NEGLIGIBLE) -> Iterator[str]:
    """Gains are named only if they change the scattered field by more than the ``least`` share."""
    data, kept = scan.data, faults.kept
    if faults.freedom is not None:
        yield from _drift(scan, faults, least)
    lost = data.mask & ~kept
    if (is_lost := ~kept.any(axis=(1, 2))).any():
        yield f"The data at {_band(data.frequencies[is_lost])} are noise, and were set aside."
        lost[is_lost] = False
    for end, points, axes in (
        ("Source", data.transmitters, (0, 2)),
        ("Receiver", data.receivers, (0, 1)),
    ):
        for port in np.flatnonzero(lost.any(axes) & ~kept.any(axes)):
            yield f"{end} {port + 1} is dead or noisy, and was set aside. {_check(points[port])}"
            lost.swapaxes(0, 3 - sum(axes))[port] = False
    if count := lost.sum():
        yield f"{count} of {data.mask.sum()} values {'were' if count > 1 else 'was'} set aside."


def _drift(scan: Scan, faults: Faults, least: float) -> Iterator[str]:
    data, live = scan.data, faults.kept.any(axis=(1, 2))
    frequencies, kept = data.frequencies[live], faults.kept[live]
    sending, sensing = (gains[live] for gains in faults.gains)
    # Of each pair's total field, against all that the image leaves at its frequency.
    powers = kept * np.abs((data.scattered + scan.direct)[live] * faults.weights[live]) ** 2
    # However little noise there is, a change must also be large enough to alter an image.
    echoes = np.sum(kept * np.abs((data.scattered * faults.weights)[live]) ** 2)
    powers /= max(kept.sum(), least**2 * echoes / NOTABLE)
    common = middle_gain(sending)
    row, at = len(frequencies) // 2, f"at {_band(frequencies[[len(frequencies) // 2]])}"
    if scan.given is None:
        change = np.log(common[:, 0])
        # Ports that drift apart have some mean too.
        apart = np.median(np.abs(sending / common - 1), axis=1) ** 2 @ powers.sum(axis=(1, 2))
        for part, text in (
            (change.imag, f"phase drifted by {_number(np.degrees(change[row].imag))}°"),
            (change.real, f"level drifted by {_number(100 * (abs(common[row, 0]) - 1))} %"),
        ):
            if part**2 @ powers.sum(axis=(1, 2)) > max(NOTABLE, apart):
                yield f"The {text} between the scans, {at}."
    if scan.given is not None and len(scan.given.sources) == len(data.transmitters):
        sending = common * np.ones_like(sending)  # nothing was known of them, so nothing changed
    for end, gains, points, port_powers in (
        ("Source", sending / common, data.transmitters, powers.sum(axis=2)),
        ("Receiver", sensing, data.receivers, powers.sum(axis=1)),
    ):
        effects = np.sum(np.abs(gains - 1) ** 2 * port_powers, axis=0)
        is_alone = effects > max(STANDS_OUT**2 * np.median(effects), NOTABLE)
        for port in np.flatnonzero(is_alone):
            yield f"{end} {port + 1} {_change(gains[:, port], row, at)}. {_check(points[port])}"
        if effects[~is_alone].sum() > NOTABLE:
            others = gains[:, ~is_alone & (effects > 0)]
            yield _spread(end, others, frequencies, at, are_shots=scan.given is not None)


def _change(gains: Complex[np.ndarray, " frequency"], row: int, at: str) -> str:
    if np.abs(gains + 1).max() < WRONG_SIGN:
        return "has the wrong sign"
    parts = (20 * np.log10(abs(gains[row])), " dB"), (np.angle(gains[row], deg=True), "°")
    return f"changed by {_amounts(*parts)}, {at}"


def _spread(
    end: str,
    gains: PortGains,
    frequencies: Float[np.ndarray, " frequency"],
    at: str,
    are_shots: bool,
) -> str:
    changes = np.log(np.abs(gains)) + 1j * np.unwrap(np.angle(gains), axis=0)
    rates = 2 * np.pi * frequencies
    delays = -rates @ changes.imag / (rates @ rates)
    explained = (rates @ rates) * (delays @ delays) / np.sum(np.abs(changes) ** 2)
    if are_shots and end == "Source" and explained > MOSTLY:
        return f"The time zero varied by {_number(1e9 * np.ptp(delays))} ns over the shots."
    change = changes[len(changes) // 2]
    parts = (np.degrees(change.imag.std()), "°"), (100 * change.real.std(), " %")
    return f"The {end.lower()}s drifted apart, each by about {_amounts(*parts)}, {at}."


def _amounts(*parts: tuple[float, str]) -> str:
    """Each with its unit. One that would be printed as zero is left out."""
    shown = [part for part in parts if abs(part[0]) >= 0.005]
    return " and ".join(_number(value) + unit for value, unit in shown or parts)


def _band(frequencies: Float[np.ndarray, " frequency"]) -> str:
    return hertz([float(f"{frequency:.4g}") for frequency in frequencies])


def _check(position: Float[np.ndarray, " axis"]) -> str:
    return f"Check the antenna at {place(position)}."


def _number(value: float) -> str:
    digits = 0 if abs(value) >= 10 else 1 if abs(value) >= 1 else 2
    return format(value, f".{digits}f" if abs(value) >= 0.01 else ".1g").replace("-", "−")
