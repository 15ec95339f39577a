"""The spheres of the 3-D reference data."""

import jaxccsi as cs

SCENES = {
    "pair": cs.Phantom([cs.Sphere((x, 0, 0), 0.025, cs.Medium(2.6)) for x in (-0.026, 0.026)]),
    "helmet": cs.Phantom(
        [
            cs.Sphere((-0.012, 0.004, 0), 0.040, cs.Medium(13, 0.1)),
            cs.Sphere((-0.012, 0.004, 0), 0.028, cs.Medium(42, 0.7)),
            cs.Sphere((0.040, -0.018, 0.022), 0.015, cs.Medium(55, 1.1)),
        ],
        cs.Medium(23, 0.2),
    ),
}
