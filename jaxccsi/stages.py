"""The stages of which pipelines are made, and what a stage of your own needs."""

from jaxccsi.imaging.descent import ContrastSource, GaussNewton, Pipeline
from jaxccsi.imaging.estimate import Adapt, Estimate, Run, Stage
from jaxccsi.imaging.filling import Fill
from jaxccsi.imaging.refinement import Refine
from jaxccsi.imaging.regions import Regions

__all__ = [
    "Adapt",
    "ContrastSource",
    "Estimate",
    "Fill",
    "GaussNewton",
    "Pipeline",
    "Refine",
    "Regions",
    "Run",
    "Stage",
]
