"""The scattered field of concentric circular layers, in free space or within a metal wall."""

import numpy as np
from jaxtyping import Complex
from scipy import special

from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.layers import Layered
from jaxccsi.physics.waves import as_complex, curl_of_waves, regular


def scattered(
    body: Layered, space: Space, instrument: Instrument, highest: int
) -> Complex[np.ndarray, "source receiver"]:
    orders, wavenumber = np.arange(-highest, highest + 1), space.wavenumber
    physics, centre = space.physics, complex(*body.centre)
    reflection = body.reflection(
        lambda x: (special.jv(orders, x), special.jvp(orders, x)),
        lambda x: (special.hankel2(orders, x), special.h2vp(orders, x)),
        magnetic=physics.is_vector,
    )
    sources = as_complex(instrument.transmitters)[:, None]
    if space.source_type == "plane":
        heading = -sources / np.abs(sources)
        phase = np.exp(-1j * wavenumber * (centre * heading.conj()).real)
        arriving = phase * (-1j / heading) ** orders * (-1j if physics.is_vector else 1)
    else:
        wider = np.arange(-highest - 1, highest + 2)
        arriving = special.hankel2(wider, wavenumber * np.abs(sources - centre))
        arriving = _sent(
            space, instrument, arriving * np.exp(-1j * wider * np.angle(sources - centre))
        )
    offsets = instrument.receivers - body.centre
    waves = np.stack([physics.emitted(wavenumber, offsets, offsets, int(m)) for m in orders], -1)
    leaving = arriving * reflection
    if space.wall:
        leaving, waves = _with_echoes(space, instrument, centre, arriving, reflection, waves)
    return physics.received(
        np.einsum("sm,crm->csr", leaving, waves), instrument.receiver_directions
    )


def _sent(
    space: Space, instrument: Instrument, waves: Complex[np.ndarray, "source _wider"]
) -> Complex[np.ndarray, "source _order"]:
    """Each source's coefficients, given a line source's with one more order at each end."""
    if space.source_type != "dipole":
        return waves[:, 1:-1]
    # The curl in the source's position. These waves turn as exp(−imφ), which mirrors y.
    x, y = curl_of_waves(waves[:, :-2], waves[:, 2:])
    return -0.25j * (
        y * instrument.transmitter_directions[:, 1:] - x * instrument.transmitter_directions[:, :1]
    )


def _with_echoes(
    space: Space,
    instrument: Instrument,
    centre: complex,
    arriving: Complex[np.ndarray, "source order"],
    reflection: Complex[np.ndarray, " order"],
    waves: Complex[np.ndarray, "component receiver order"],
) -> tuple[Complex[np.ndarray, "source order"], Complex[np.ndarray, "component receiver order"]]:
    """Graf's theorem carries waves between the cylinder's centre and the wall's."""
    wall, wavenumber = space.wall, space.wavenumber
    assert wall
    own = np.arange(len(reflection)) - len(reflection) // 2
    most = max(own[-1], wall.highest(instrument.transmitters, instrument.receivers))
    orders = np.arange(-most, most + 1)
    steps = orders[:, None] - own
    shift = special.jv(steps, wavenumber * abs(centre))
    inward, outward = (shift * np.exp(sign * 1j * steps * np.angle(centre)) for sign in (1, -1))
    returned = wall.reflection(orders)[:, None] * outward
    wider = np.arange(-most - 1, most + 2)
    mirrored = regular(wider, wavenumber, as_complex(instrument.transmitters).conj())
    arriving = arriving + (_sent(space, instrument, mirrored) * wall.reflection(orders)) @ inward
    root = np.sqrt(reflection)  # keeps the system well scaled
    bounces = np.eye(len(own)) - root[:, None] * (inward.T @ returned) * root
    leaving = root * np.linalg.solve(bounces, (root * arriving).T).T

    standing = regular(wider, wavenumber, as_complex(instrument.receivers))
    fields = curl_of_waves(standing[:, :-2], standing[:, 2:]) if wall.is_te else standing[:, 1:-1]
    return leaving, waves + fields @ returned
