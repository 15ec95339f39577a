"""The figure of a series: some of its frames, and its curves over time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure

from jaxccsi.run.figures import STYLES, WIDTH, above_remarks, drawable
from jaxccsi.run.record import Verdict
from jaxccsi.scene.grid import corners_of
from jaxccsi.scene.image import Image
from jaxccsi.scene.measurements import evenly
from jaxccsi.scene.units import length_unit

MOST_MAPS, MOST_NAMES, HEIGHT = 5, 12, 6.2


def draw(
    figure: Figure,
    baseline: Image,
    changes: dict[str, Float[np.ndarray, " frame *pixel"]],
    curves: dict[str, Float[np.ndarray, " frame"]],
    region: Bool[np.ndarray, "*pixel"],
    names: Sequence[str],
    verdicts: Sequence[Verdict],
    remarks: Sequence[Sequence[str]],
) -> None:
    figure.set_layout_engine("constrained")
    lines = [
        f"{name}: {' '.join(texts)}" for name, texts in zip(names, remarks, strict=True) if texts
    ]
    upper, lower = above_remarks(figure, lines, WIDTH, HEIGHT).subfigures(2, squeeze=False)[:, 0]
    maps, (unit, factor) = changes["permittivity_change"], length_unit(baseline.grid.domain, "m")
    if region.ndim == 3:  # the plane across z that holds most of the region
        layer = region.sum(axis=(1, 2)).argmax()
        maps, region = maps[:, layer], region[layer]
    shown, limit = evenly(len(names), MOST_MAPS), np.abs(maps).max() or 1
    extent = factor * corners_of(baseline.grid.domain).T[:2].ravel()
    row = upper.subplots(1, len(shown), sharey=True, squeeze=False)[0]
    for axes, frame in zip(row, shown, strict=True):
        picture = axes.imshow(
            maps[frame], "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=extent
        )
        if not region.all():
            axes.contour(region, [0.5], colors="k", linewidths=0.6, origin="lower", extent=extent)
        axes.set_title(drawable(names[frame][-24:]), parse_math=False, fontsize="medium")
        axes.set(xlabel=f"x ({unit})")
    row[0].set(ylabel=f"y ({unit})")
    upper.colorbar(picture, ax=row, label=STYLES["permittivity_change"].label, shrink=0.7)

    frames, labelled = np.arange(len(names)), evenly(len(names), MOST_NAMES)
    is_doubted = np.array([verdict is not Verdict.PLAUSIBLE for verdict in verdicts])
    for axes, name in zip(
        lower.subplots(1, 2), ("permittivity_change", "conductivity_change"), strict=True
    ):
        axes.errorbar(
            frames, curves[name], curves[f"{name}_std"], fmt=".-", label="± 1 standard deviation"
        )
        if is_doubted.any():
            axes.plot(frames[is_doubted], curves[name][is_doubted], "rx", label="uncertain")
        labels = [drawable(names[frame][-16:]) for frame in labelled]
        axes.set_xticks(labelled, labels, rotation=30, ha="right", parse_math=False)
        axes.set(title=f"{STYLES[name].title}, within the outline", ylabel=STYLES[name].label)
        axes.legend(fontsize="small", loc="upper left")
