"""Weigh each datum by its noise, which reciprocity shows once the ports' gains are removed."""

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.instrument.gains import Gains, fit_variances
from jaxccsi.instrument.ports import PortFit
from jaxccsi.instrument.stations import partners
from jaxccsi.scene.measurements import Measurements, Samples

FEWEST_PAIRS = 10
# Weights pay where the deviations of the noisiest and the quietest tenth of the data differ by this
# factor.
WORTHWHILE = 1.5
LARGEST_WEIGHT = 3.0  # relative to the median; a model's own errors set a floor too


def noise_weights(
    data: Measurements, ports: PortFit
) -> Float[np.ndarray, "frequency source receiver"] | None:
    """Inverse deviations about 1, for calibrated data; None if the noise is about even."""
    errors, pairs = asymmetry(data)
    if data.incident is None or pairs.sum(axis=(1, 2)).max() < 2 * FEWEST_PAIRS:
        return None
    rows = np.abs(ports.frequencies[:, None] / data.frequencies - 1).argmin(axis=0)
    gains = np.abs(Gains(ports.sending[rows], ports.sensing[rows]).pairs)
    # The analyser's own noise passes no port; drift between two sweeps follows the direct wave.
    behind = np.where(
        gains > 0, (gains.max(axis=(1, 2), keepdims=True) / gains.clip(min=1e-150)) ** 2, 0
    )
    floors = [np.ones_like(behind), behind]
    direct, best = np.abs(data.incident) ** 2, None
    for floor in floors:
        both_ways = [(part + mirrored(data, part)) / 2 for part in (floor, direct)]
        variances, (drift,) = fit_variances(errors, pairs, both_ways[0], both_ways[1:])
        cost = np.log(variances[pairs]).sum()
        if best is None or cost < best[0]:
            levels = np.sum((variances - drift * both_ways[1]) * pairs, axis=(1, 2))
            levels = levels / np.sum(both_ways[0] * pairs, axis=(1, 2)).clip(min=1e-300)
            levels = np.where(levels > 0, levels, np.median(levels[levels > 0]))
            best = cost, levels[:, None, None] * floor + drift * direct
    assert best is not None
    weights = np.ones(data.mask.shape)
    for row, variances, mask in zip(weights, best[1], data.mask, strict=True):
        if mask.any():
            row[mask] = np.median(np.sqrt(variances[mask])) / np.sqrt(variances[mask])
    low, high = np.quantile(weights[data.mask], [0.1, 0.9])
    return weights.clip(1e-3, LARGEST_WEIGHT) if high > WORTHWHILE * low else None


def asymmetry(data: Measurements) -> tuple[Samples, Bool[np.ndarray, "frequency source receiver"]]:
    """(Sₚq − Sqₚ)/√2 of the scattered field, and the pairs for which it is a sample of the noise.

    In TE a line source is no antenna like a receiver. A pair that was copied from its mirror
    image says nothing either.
    """
    errors = (data.scattered - mirrored(data, data.scattered)) / np.sqrt(2)
    are_alike = data.polarization != "te" or data.source_type == "dipole"
    pairs = data.mask & (mirrored(data, data.mask) > 0) & are_alike
    pairs &= np.abs(errors) > 1e-9 * np.abs(data.scattered)
    return errors * pairs, pairs


def mirrored(data: Measurements, values: np.ndarray) -> np.ndarray:
    """The value of each pair with source and receiver exchanged; zero if there is none."""
    sources = np.flatnonzero((receivers := partners(data)) >= 0)
    result, rows, columns = np.zeros_like(values), sources[:, None], receivers[sources]
    result[:, rows, columns] = values[:, rows, columns].mT
    return result
