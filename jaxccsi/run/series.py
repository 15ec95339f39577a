"""The changes of many frames against one baseline, as one file and one figure."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxccsi.base.errors import InputError
from jaxccsi.base.files import reading, replacing, storable
from jaxccsi.base.version import NEWEST_VERSION
from jaxccsi.io import netcdf
from jaxccsi.run import storage
from jaxccsi.run.record import LAYERS, Verdict
from jaxccsi.run.result import Result
from jaxccsi.scene.image import Image

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FRAME = "frame"
CHANGES = tuple(name for name in LAYERS if "change" in name)
TEXTS = ("names", "verdicts", "remarks")


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """What ``Baseline.series`` returns.

    Attributes:
        baseline: The image that the frames have changed from.
        changes: ``permittivity_change``, ``conductivity_change`` and each with ``_std``, as
            (frame, y, x) or (frame, z, y, x).
        names, verdicts: Of each frame.
        remarks: Each frame's findings and doubts.
    """

    baseline: Image
    changes: dict[str, Float[np.ndarray, " frame *pixel"]]
    names: tuple[str, ...]
    verdicts: tuple[Verdict, ...]
    remarks: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, baseline: Image, frames: Sequence[Result], names: Sequence[str]) -> Series:
        """Internal."""
        if not len(frames) == len(names) > 0:
            raise InputError("A series needs at least one frame, and one name for each.")
        assessments = [frame.assessment for frame in frames if frame.assessment]
        return cls(
            Image(baseline.grid, baseline.permittivity, baseline.conductivity),
            {name: np.array([getattr(frame, name) for frame in frames]) for name in CHANGES},
            tuple(map(storable, names)),
            tuple(assessment.verdict for assessment in assessments),
            tuple(assessment.remarks for assessment in assessments),
        )

    @property
    def strongest(self) -> tuple[int, str]:
        """Internal. The frame and the quantity whose change stands highest above its deviation."""
        scores = {
            (frame, name): (np.abs(change) / np.where(std > 0, std, np.inf)).sum()
            for name in ("permittivity_change", "conductivity_change")
            for frame, (change, std) in enumerate(
                zip(self.changes[name], self.changes[f"{name}_std"], strict=True)
            )
        }
        return max(scores, key=scores.__getitem__)

    @property
    def region(self) -> Bool[np.ndarray, "*pixel"]:
        """Where the strongest change reaches half of its peak."""
        frame, name = self.strongest
        change = self.changes[name][frame]
        return change * np.sign(change.flat[np.abs(change).argmax()]) >= np.abs(change).max() / 2

    @property
    def curves(self) -> dict[str, Float[np.ndarray, " frame"]]:
        """The mean of each of the ``changes`` over that ``region``."""
        region = self.region
        return {name: maps[:, region].mean(axis=1) for name, maps in self.changes.items()}

    def plot(self, path: str | Path | None = None, *, overwrite: bool = False) -> Figure:
        """Draw the curves and some frames, into ``path``; with ``overwrite``, even if it exists."""
        from jaxccsi.run import figures, series_figure  # Matplotlib is slow to load

        maps = {"changes": self.changes, "curves": self.curves, "region": self.region}
        draw = partial(series_figure.draw, baseline=self.baseline, **maps, **self._texts)  # type: ignore[arg-type]
        return figures.render(draw, path, overwrite)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write one NetCDF file at ``path``; with ``overwrite``, even if that exists."""
        root, pixels = (
            storage.image_to_group(self.baseline),
            "zyx"[-len(self.baseline.grid.shape) :],
        )
        root.attributes["format_version"] = NEWEST_VERSION
        root.attributes |= {n: json.dumps(t, ensure_ascii=False) for n, t in self._texts.items()}
        root.add(FRAME, np.arange(len(self.names)), FRAME)
        root.add("curve_region", self.region, *pixels)
        for name, curve in self.curves.items():
            root.add(name, self.changes[name], FRAME, *pixels, units=LAYERS[name])
            root.add(f"mean_{name}", curve, FRAME, units=LAYERS[name])
        with replacing(Path(path), overwrite) as scratch:
            netcdf.write(root, "series", scratch)

    @classmethod
    def load(cls, path: str | Path) -> Series:
        """Open the file at ``path``, as ``save`` wrote it or with some of its frames selected."""
        with reading(Path(path), "series"):
            root = netcdf.read(Path(path))
            if root.attributes.get("kind") != "series":
                raise InputError("It holds no series. Open it with load() or read().")
            frames = root.arranged(FRAME, FRAME).astype(int)
            names, verdicts, remarks = (
                [texts[frame] for frame in frames]
                for texts in (json.loads(root.attributes[name]) for name in TEXTS)
            )
            return cls(
                storage.image_from_group(root),
                {name: storage.pixels_of(root, name, FRAME) for name in CHANGES},
                tuple(names),
                tuple(map(Verdict, verdicts)),
                tuple(map(tuple, remarks)),
            )

    @property
    def _texts(self) -> dict[str, tuple[object, ...]]:
        return {name: getattr(self, name) for name in TEXTS}
