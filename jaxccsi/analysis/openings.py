"""The domain between antennas that do not surround the target, such as those of two boreholes."""

import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection, KDTree, QhullError

from jaxccsi.physics.stations import ROUGHLY_ROUND
from jaxccsi.scene.layouts import circle_centre
from jaxccsi.scene.measurements import Measurements
from jaxccsi.scene.regions import Outline

OPEN = 1.5  # times the antennas' widest spacing; a side whose middle is further from all is open
WIDEST = 0.9  # a quantile of the spacings, so that a lone antenna does not count
# As shares of the hull's width: fields are too strong beside an antenna, and bodies just beyond an
# open side still scatter.
CLEARANCE, OVERHANG = 0.1, 0.1


def between(data: Measurements) -> Outline | None:
    """Their convex hull, if it has an open side and they stand on no circle."""
    points = np.unique(data.antennas, axis=0)
    if (
        data.dimension == 3
        or data.source_type == "plane"
        or circle_centre(points, ROUGHLY_ROUND) is not None
    ):
        return None
    centre, tree = points.mean(axis=0), KDTree(points)
    try:
        hull = ConvexHull(points - centre)
    except QhullError:  # they stand in one line
        return None
    spacing = np.quantile(tree.query(points, 2)[0][:, 1], WIDEST)
    is_open = tree.query(points[hull.simplices].mean(axis=1))[0] > OPEN * spacing
    width = np.ptp(points @ hull.equations[:, :2].T, axis=0).min()
    if not is_open.any() or width < spacing:
        return None
    sides = hull.equations + np.outer(np.where(is_open, -OVERHANG, CLEARANCE) * width, (0, 0, 1))
    inner = hull.points[hull.vertices].mean(axis=0)
    corners = HalfspaceIntersection(sides, inner).intersections
    corners = (centre + corners[ConvexHull(corners).vertices]).round(6)
    return Outline(tuple(map(tuple, corners.tolist())))
