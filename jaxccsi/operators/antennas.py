"""What the transmitters of a data set radiate and what its receivers see, analytically."""

import numpy as np
from jaxtyping import Complex

from jaxccsi.measurements import Measurements, Samples
from jaxccsi.operators import waves
from jaxccsi.operators.waves import Offsets, as_complex

AntennaField = Complex[np.ndarray, "component antenna *points"]


def source_field(data: Measurements, index: int, points: Offsets, order: int = 0) -> AntennaField:
    """The field of each unit source at the frequency ``index``; ``order`` picks a multipole."""
    wavenumber = complex(data.background.wavenumber(data.frequencies[index]))
    positions = _against(as_complex(data.transmitters), points)
    if data.source_type == "plane":
        return waves.plane_wave(
            wavenumber, -positions / np.abs(positions), points, data.polarization
        )
    return waves.multipole(order, wavenumber, points - positions, data.polarization)


def receiver_pattern(data: Measurements, index: int, points: Offsets) -> AntennaField:
    """Each receiver's sensitivity to a contrast source at ``points``, up to −ik₀²/4."""
    wavenumber = complex(data.background.wavenumber(data.frequencies[index]))
    offsets = points - _against(as_complex(data.receivers), points)
    if data.polarization == "tm":
        return waves.multipole(0, wavenumber, offsets, "tm")
    return waves.dipole(wavenumber, _against(as_complex(data.directions), points), offsets)


def direct_field(data: Measurements, order: int = 0) -> Samples:
    """Unit sources at the receivers; zero where the two coincide and the field is infinite."""
    points = as_complex(data.receivers)
    with np.errstate(divide="ignore", invalid="ignore"):
        fields = [source_field(data, i, points, order) for i in range(len(data.frequencies))]
        return np.where(coincident(data), 0, [as_received(data, field) for field in fields])


def as_received(
    data: Measurements, field: Complex[np.ndarray, "component source receiver"]
) -> Complex[np.ndarray, "source receiver"]:
    return (
        field[0] if data.polarization == "tm" else np.einsum("csr,rc->sr", field, data.directions)
    )


def coincident(data: Measurements) -> np.ndarray:
    """The (source, receiver) pairs that are one and the same antenna."""
    gaps = np.abs(as_complex(data.transmitters)[:, None] - as_complex(data.receivers))
    return (gaps <= 1e-6 * gaps.max()) & (data.source_type == "line")


def _against(antennas: Offsets, points: Offsets) -> Offsets:
    return antennas.reshape(-1, *[1] * points.ndim)
