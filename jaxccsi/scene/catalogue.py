"""The built-in phantoms."""

from jaxccsi.scene.dispersive import Debye
from jaxccsi.scene.materials import VACUUM, Medium, Substance
from jaxccsi.scene.shapes import Disk, Ellipse, Rectangle, Ring, Uniform
from jaxccsi.scene.solids import Sphere


def _austria(medium: Medium) -> tuple[Uniform, ...]:
    disks = [Disk((x, 0.6), 0.2, medium) for x in (-0.3, 0.3)]
    return (*disks, Ring((0.0, -0.2), 0.3, 0.6, medium))


_ROD, _FOAM = Medium(3.0), Medium(1.45)


# Opaque at these sizes, while a fine grid can still resolve its skin depth.
_METAL = Medium(1.0, 30.0)


NAMED: dict[str, tuple[Uniform, ...]] = {
    "austria1": _austria(Medium(3.0, 0.005)),
    "austria2": _austria(Medium(10.0, 0.010)),
    "foam-twin-diel": (
        Disk((-0.0025, 0.0), 0.04, _FOAM),
        Disk((-0.0075, 0.0), 0.0155, _ROD),
        Disk((-0.058, 0.004), 0.0155, _ROD),
    ),
    "foam-twin-diel-published": (
        Disk((0.0, 0.0), 0.04, _FOAM),
        Disk((-0.005, 0.0), 0.0155, _ROD),
        Disk((-0.0555, 0.0), 0.0155, _ROD),
    ),
    "foam-diel-ext": (Disk((0.0, 0.0), 0.04, _FOAM), Disk((-0.0555, 0.0), 0.0155, _ROD)),
    "diel": (Disk((0.001, 0.026), 0.015, _ROD),),
    "rect": (Rectangle((0.0, 0.0), (0.0127, 0.025), _METAL),),
    "u-shape": (
        Rectangle((0.0, 0.0), (0.08, 0.05), _METAL),
        Rectangle((0.0025, 0.0), (0.075, 0.04), VACUUM),
    ),
}


# Rounded single-pole fits, of the size that tissues have near 1 GHz. They are examples, not data.
_SALT_WATER = Debye(5.0, 71.0, 9e-12, 0.5)
_FAT, _BONE = Debye(3.5, 7.0, 2e-11, 0.07), Debye(5.0, 8.5, 2.5e-11, 0.1)
_MUSCLE = Debye(20.0, 36.0, 1.5e-11, 0.75)

NAMED["limb"] = (
    Ellipse((-0.002, 0.003), (0.043, 0.036), _FAT, -15.0),
    Ellipse((-0.002, 0.003), (0.038, 0.031), _MUSCLE, -15.0),
    Disk((-0.016, 0.009), 0.010, _BONE),
    Ellipse((0.015, -0.004), (0.009, 0.007), _BONE, 40.0),
)
NAMED["spheres"] = (
    Sphere((-0.02, 0.0, -0.005), 0.022, Medium(2.2)),
    Sphere((0.026, 0.008, 0.012), 0.015, Medium(3.0, 0.02)),
)
BACKGROUNDS: dict[str, Substance] = {"limb": _SALT_WATER}
