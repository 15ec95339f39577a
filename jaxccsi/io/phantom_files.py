"""Phantoms in TOML files."""

import tomllib
from dataclasses import fields
from pathlib import Path

from jaxccsi.core.errors import InputError, require_choice
from jaxccsi.core.files import reading
from jaxccsi.io.text import decode
from jaxccsi.io.versions import known_version
from jaxccsi.scene.materials import Medium
from jaxccsi.scene.phantoms import Phantom, Shape
from jaxccsi.scene.shapes import Disk, Polygon, Rectangle, Ring

KINDS = {"disk": Disk, "ring": Ring, "rectangle": Rectangle, "polygon": Polygon}


def read_phantom(path: Path) -> Phantom:
    with reading(path, "TOML phantom"):
        content = tomllib.loads(decode(path))
        known_version(content.pop("format_version", 1))
        shapes, background = content.pop("shape", []), Medium(**content.pop("background", {}))
        if content or not shapes:
            raise InputError(
                "A phantom file has one [[shape]] table per shape, "
                "may have a [background], and has nothing else."
            )
        return Phantom([_shape(entries) for entries in shapes], background)


def _shape(entries: dict) -> Shape:
    kind = entries.pop("kind", None)
    require_choice("kind of shape", kind, KINDS)
    medium = Medium(entries.pop("permittivity", 1.0), entries.pop("conductivity", 0.0))
    try:
        shape = KINDS[kind](**entries, medium=medium)
        sized = shape.corners.shape[1] == 2 and shape.corners.std(axis=0).all()
    except (TypeError, ValueError):
        sized = False
    if not sized:
        needed = ", ".join(field.name for field in fields(KINDS[kind]) if field.name != "medium")
        raise InputError(f"A {kind} is given by {needed}, in metres. This one has {entries}.")
    return shape
