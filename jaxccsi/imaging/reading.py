"""``read``: a file's measurements, once the data have confirmed what the file leaves open."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxccsi.base.errors import InputError, collected_notes, require_choice
from jaxccsi.base.files import about
from jaxccsi.io.fresnel import FresnelLayout
from jaxccsi.io.materials import read_material
from jaxccsi.io.measurements import Reader
from jaxccsi.io.traces import Band
from jaxccsi.scene.materials import Substance
from jaxccsi.scene.measurements import Measurements

DOCUMENTED = "frequency,source,receiver"
ROUNDING = 0.02  # misfits under this tell nothing apart


def read(
    path: str | Path,
    *,
    polarization: str | None = None,
    convention: str | None = None,
    background: Substance | str | Path | None = None,
    columns: str | Sequence[str] | None = None,
    layout: FresnelLayout | str | None = None,
    empty: str | Path | None = None,
    antennas: str | Path | ArrayLike | None = None,
    enclosure: float | None = None,
    frequencies: Band = None,
    antenna_model: str | None = None,
    axes: str | None = None,
) -> Measurements:
    """Read a Fresnel file, a table, ``.mat``, ``.npz``, ``.nc``, Touchstone or gprMax's output.

    Args:
        path: The file. Its suffix picks the format, and anything else is read as text. A folder
            holds one two-port file for each antenna pair, or one gprMax file for each source.
        polarization: ``"tm"`` or ``"te"``, where neither the file nor its name tells.
        convention: ``"plus"`` for the time factor exp(+iωt), ``"minus"`` for exp(−iωt).
            Without it the first is presumed, and data that clearly have the other are refused.
        background: The medium around the antennas, in place of the file's or of vacuum; or the
            path of a probe's table of it.
        columns: The names of a table's columns, in order, if it has no header.
        layout: The antennas of a Fresnel file, in place of the published ones.
        empty: The same measurement without the target, if ``path`` has only the total field. An
            analyser's files need it, or ``"none"``.
        antennas: For an analyser's files, the ports' positions. In 3-D, a table or a pair of
            arrays: the positions and the directions.
        enclosure: The radius in m of a circular metal wall about the origin.
        frequencies: Keep only these, in Hz, or those within a ``slice(lowest, highest)``. Time
            traces can give any; by default their spectrum and their noise decide.
        antenna_model: As in ``Measurements``.
        axes: The order of the axes in a file of arrays, as in ``"receiver,source,frequency"``. It
            is needed where two are equally long, and the data do not confirm the usual order.
    """
    require_choice("convention", convention or "plus", ("plus", "minus"))
    if isinstance(background, str | Path):
        background = read_material(background)
    reader = Reader(
        polarization=polarization,
        convention=convention,
        background=background,
        columns=columns,
        layout=layout,
        empty=empty,
        antennas=antennas,
        enclosure=enclosure,
        frequencies=frequencies,
        antenna_model=antenna_model,
        axes=axes,
    )
    with collected_notes() as notes:
        data, others = reader.read(Path(path))
    with about(Path(path)):
        _require_documented_order(data, others)
    return data.with_notes(notes)


def _require_documented_order(data: Measurements, others: dict[str, Measurements]) -> None:
    """Rule out the other orders, by the cheapest evidence first."""
    orders = {DOCUMENTED: data} | {
        order: other
        for order, other in others.items()
        if not np.allclose(other.scattered, data.scattered, rtol=1e-6, atol=0)
    }
    if data.is_reciprocal:  # then sources and receivers may change places
        orders = {
            o: reading for o, reading in orders.items() if o.index("source") < o.index("receiver")
        }
    if len(orders) == 1:
        return
    from jaxccsi.instrument.diagnosis import CLEARLY, gain_free_misfit, nonreciprocal_share

    for measure in (nonreciprocal_share, gain_free_misfit):
        misfits = {order: max(measure(reading), ROUNDING) for order, reading in orders.items()}
        least = min(misfits.values())
        orders = {o: reading for o, reading in orders.items() if not misfits[o] > CLEARLY * least}
    fitting = list(orders)
    if len(orders) > 1 and DOCUMENTED in orders and data.gives_values:
        from jaxccsi.imaging.trials import orders_that_fit  # it loads JAX

        fitting = orders_that_fit(orders)
    if fitting != [DOCUMENTED]:
        finding = (
            "do not tell their order"
            if DOCUMENTED in fitting
            else f"fit the order ({fitting[0]}) better than the usual one"
        )
        raise InputError(
            f"Its arrays have axes of equal length, {data.mask.shape}, and the data {finding}. "
            f"State the order, as in --axes {fitting[0]} (axes=...)."
        )
