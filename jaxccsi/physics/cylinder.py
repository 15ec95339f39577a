"""The scattered field of concentric circular layers, in free space or within a metal wall."""

import numpy as np
from jaxtyping import Complex
from scipy import special

from jaxccsi.physics.antennas import Instrument, Space
from jaxccsi.physics.layers import Layered
from jaxccsi.physics.wall import Wall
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
    if space.plane_waves:
        heading = -sources / np.abs(sources)
        phase = np.exp(-1j * wavenumber * (centre * heading.conj()).real)
        arriving = phase * (-1j / heading) ** orders * (-1j if physics.is_vector else 1)
    else:
        arriving = special.hankel2(orders, wavenumber * np.abs(sources - centre))
        arriving = arriving * np.exp(-1j * orders * np.angle(sources - centre))
    offsets = instrument.receivers - body.centre
    waves = np.stack([physics.emitted(wavenumber, offsets, offsets, int(m)) for m in orders], -1)
    leaving = arriving * reflection
    if wall := space.wall:
        leaving, waves = _with_echoes(wall, instrument, centre, arriving, reflection, waves)
    return physics.received(
        np.einsum("sm,crm->csr", leaving, waves), instrument.receiver_directions
    )


def _with_echoes(
    wall: Wall,
    instrument: Instrument,
    centre: complex,
    arriving: Complex[np.ndarray, "source order"],
    reflection: Complex[np.ndarray, " order"],
    waves: Complex[np.ndarray, "component receiver order"],
) -> tuple[Complex[np.ndarray, "source order"], Complex[np.ndarray, "component receiver order"]]:
    """Graf's theorem carries waves between the cylinder's centre and the wall's."""
    own, wavenumber = np.arange(len(reflection)) - len(reflection) // 2, wall.wavenumber
    most = max(own[-1], wall.highest(instrument.transmitters, instrument.receivers))
    orders = np.arange(-most, most + 1)
    steps = orders[:, None] - own
    shift = special.jv(steps, wavenumber * abs(centre))
    inward, outward = (shift * np.exp(sign * 1j * steps * np.angle(centre)) for sign in (1, -1))
    returned = wall.reflection(orders)[:, None] * outward
    mirrored = regular(orders, wavenumber, as_complex(instrument.transmitters).conj())
    arriving = arriving + (mirrored * wall.reflection(orders)) @ inward
    root = np.sqrt(reflection)  # keeps the system well scaled
    bounces = np.eye(len(own)) - root[:, None] * (inward.T @ returned) * root
    leaving = root * np.linalg.solve(bounces, (root * arriving).T).T

    standing = regular(np.arange(-most - 1, most + 2), wavenumber, as_complex(instrument.receivers))
    fields = curl_of_waves(standing[:, :-2], standing[:, 2:]) if wall.is_te else standing[:, 1:-1]
    return leaving, waves + fields @ returned
