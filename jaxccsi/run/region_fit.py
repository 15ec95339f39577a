"""The regions of a sharp image, and their place in a result file."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxccsi.base.files import replacing
from jaxccsi.io.netcdf import Group
from jaxccsi.io.phantoms import as_toml
from jaxccsi.scene.materials import Medium, Substance, Tabulated, split_permittivity
from jaxccsi.scene.phantoms import Phantom
from jaxccsi.scene.shapes import Polygon
from jaxccsi.scene.units import length_unit

Numbers = Float[np.ndarray, " region"]
NUMBER = "region_number"
MEASURES = {
    "permittivity": "1",
    "conductivity": "S/m",
    "area": "m2",
    "centre": "m",
    "thickness": "m",
}
STORED = {  # as region_NAME, with its dimensions and its unit
    **{
        name + suffix: ((NUMBER, "region_axis")[: 1 + (name == "centre")], unit)
        for name, unit in MEASURES.items()
        for suffix in ("", "_std")
    },
    "outlines": (("region_outline", "region_vertex", "region_axis"), "m"),
    "owners": (("region_outline",), "1"),
    "frequencies": (("region_frequencies",), "Hz"),
    "relative": ((NUMBER, "region_frequencies"), "1"),
}


@dataclass(frozen=True, eq=False, repr=False)
class RegionFit:
    """Regions of one material each, counted from the background's 0. ``print`` it for a table.

    Attributes:
        labels: For each cell, as (y, x), the region that fills most of it.
        names: The known material that each was found to be, or an empty text.
        permittivity, conductivity: At the reference frequency.
        area, centre: Of what no later region covers, in m² and as (x, y) in m.
        thickness: In m, of a region that is a layer; else NaN.
        permittivity_std, conductivity_std, area_std, centre_std, thickness_std: One deviation.
        outlines, owners: Polygons in the order of painting, and the region that fills each.
        frequencies, relative: Each region's complex permittivity over the band.
    """

    labels: Int[np.ndarray, "y x"]
    names: tuple[str, ...]
    permittivity: Numbers
    conductivity: Numbers
    area: Numbers
    centre: Float[np.ndarray, "region 2"]
    thickness: Numbers
    permittivity_std: Numbers
    conductivity_std: Numbers
    area_std: Numbers
    centre_std: Float[np.ndarray, "region 2"]
    thickness_std: Numbers
    outlines: Float[np.ndarray, "outline vertex 2"]
    owners: Int[np.ndarray, " outline"]
    frequencies: Float[np.ndarray, " table"]
    relative: Complex[np.ndarray, "region table"]

    @property
    def phantom(self) -> Phantom:
        """The fitted scene. Dispersive materials are tables over the data's band."""
        materials = list(map(self._material, self.relative))
        shapes = zip(self.outlines.tolist(), self.owners, strict=True)
        return Phantom(
            [Polygon(outline, materials[number]) for outline, number in shapes], materials[0]
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the ``phantom`` as TOML to ``path``; with ``overwrite``, even if that exists."""
        with replacing(Path(path), overwrite) as scratch:
            scratch.write_text(as_toml(self.phantom))

    def __repr__(self) -> str:
        unit, factor = length_unit(self.outlines, "m")
        columns = {
            "Region": [f"{number} {name}" for number, name in enumerate(self.names)],
            "Permittivity": map(_rounded, self.permittivity, self.permittivity_std),
            "Conductivity (S/m)": map(_rounded, self.conductivity, self.conductivity_std),
        }
        sizes = {
            f"Area ({unit}²)": factor**2 * np.array([self.area, self.area_std]),
            f"x ({unit})": factor * np.array([self.centre[:, 0], self.centre_std[:, 0]]),
            f"y ({unit})": factor * np.array([self.centre[:, 1], self.centre_std[:, 1]]),
            f"Thickness ({unit})": factor * np.array([self.thickness, self.thickness_std]),
        }
        columns |= {
            n: ["", *map(_rounded, *pairs[:, 1:])]
            for n, pairs in sizes.items()
            if np.isfinite(pairs).any()
        }
        texts = [[name, *cells] for name, cells in columns.items()]
        padded = ([cell.ljust(max(map(len, column))) for cell in column] for column in texts)
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))

    def _material(self, relative: Complex[np.ndarray, " table"]) -> Substance:
        permittivity, conductivity = split_permittivity(relative, self.frequencies)
        columns = permittivity.clip(min=1e-3).tolist(), conductivity.clip(min=0).tolist()
        if len(self.frequencies) == 1:
            return Medium(columns[0][0], columns[1][0])
        return Tabulated(self.frequencies.tolist(), *columns)


def store(regions: RegionFit, group: Group) -> None:
    group.add(
        "region", regions.labels, "y", "x", long_name="the region that fills most of the cell"
    )
    group.attributes["region_names"] = json.dumps(regions.names)
    for name, (dimensions, unit) in STORED.items():
        group.add(f"region_{name}", getattr(regions, name), *dimensions, units=unit)


def fetch(group: Group, labels: np.ndarray) -> RegionFit:
    arrays = {
        name: group.arranged(f"region_{name}", *dimensions)
        for name, (dimensions, _) in STORED.items()
    }
    arrays["owners"] = arrays["owners"].astype(int)
    return RegionFit(
        labels.astype(int), tuple(json.loads(group.attributes.pop("region_names"))), **arrays
    )


def _rounded(value: float, deviation: float) -> str:
    """To the deviation's second digit."""
    if not deviation > 0:
        return "" if np.isnan(value) else f"{value:z.4g}"
    digits = max(0, 1 - int(np.floor(np.log10(deviation))))
    return f"{value:z.{digits}f} ± {deviation:.{digits}f}"
