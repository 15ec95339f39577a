"""The manual's pictures, from the runs that the other benchmarks have kept."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

import jaxccsi as cs
from jaxccsi.run import figures
from jaxccsi.scene.image import PERMITTIVITY, draw_map


def draw(folder: Path) -> None:
    names = "first-FoamTwinDielTM", "arm", "stroke", "first-pair", "demo-first0"
    twin, arm, stroke, pair, demo = (cs.load(folder / f"runs/{name}.nc") for name in names)
    for name, result in {"change": stroke, "volume": pair, "tutorial": demo}.items():
        result.plot(folder / f"{name}.png", overwrite=True)
    for name, run in {"regions": "arm-regions", "boreholes": "disk", "focus": "B0_P5_p000"}.items():
        cs.load(folder / f"runs/{run}.nc").plot(folder / f"{name}.png", overwrite=True)
    for name, painter in {
        "ports": partial(figures.draw_ports, ports=arm.calibration),
        "gallery": partial(_gallery, twin=twin, arm=arm, pair=pair),
        "setup": _setup,
    }.items():
        figures.render(painter, folder / f"{name}.png", overwrite=True)
    print(f"Wrote the figures into {folder}")


def _gallery(figure: Figure, twin: cs.Result, arm: cs.Result, pair: cs.Result) -> None:
    figure.set_size_inches(12.5, 3.7)
    figure.set_layout_engine("constrained")
    titles = "Measured: rods and foam", "A simulated arm in a flawed tank"
    for place, (result, title) in enumerate(zip((twin, arm), titles, strict=True), 1):
        style = PERMITTIVITY._replace(title=title)
        draw_map(figure.add_subplot(1, 3, place), result.grid, result.permittivity, style)
    axes = figure.add_subplot(1, 3, 3, projection="3d")
    figures.draw_surface(axes, pair.grid, np.abs(pair.contrast))
    axes.set_title("Two spheres, from exact 3-D data")


def _setup(figure: Figure) -> None:
    """The real part of the three fields, by the exact series."""
    figure.set_size_inches(10.5, 4)
    figure.set_layout_engine("constrained")
    disk, axis = cs.Disk((0, 0), 0.2, cs.Medium(2.5)), np.linspace(-1, 1, 60)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    outside, ring = np.hypot(*points.T) > 0.21, cs.ring(12, 0.9)
    data = cs.exact_cylinder(disk, cs.experiment([8e8], ring[6:7], points[outside]))
    fields = {
        "Incident field": data.incident,
        "Total field": data.total,
        "Scattered field": data.scattered,
    }
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        values = np.full(len(points), np.nan)
        values[outside] = field.real.ravel()
        axes.imshow(
            values.reshape(60, 60),
            "RdBu_r",
            extent=(-1, 1, -1, 1),
            origin="lower",
            clim=(-0.35, 0.35),
            interpolation="bilinear",
        )
        axes.plot(*ring.T, "kv", *ring[6], "y*", ms=9)
        axes.add_patch(Rectangle((-0.35, -0.35), 0.7, 0.7, fill=False, ls="--"))
        axes.add_patch(Circle((0, 0), 0.245, color="0.85"))
        for label, point in ("domain", (0, 0.43)), ("source", (-0.8, -0.2)), ("target", (0, 0)):
            axes.annotate(label, point, ha="center", va="center", bbox={"fc": "0.85", "lw": 0})
        axes.set(title=title, xticks=[], yticks=[])
