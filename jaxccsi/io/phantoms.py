"""Phantoms in TOML files."""

import tomllib
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from jaxccsi.base.errors import InputError, require_choice
from jaxccsi.base.files import reading
from jaxccsi.base.version import NEWEST_VERSION, known_version
from jaxccsi.io.materials import read_material
from jaxccsi.io.text import decode
from jaxccsi.scene.materials import ColeCole, Medium, Substance, Tabulated
from jaxccsi.scene.phantoms import Phantom, Shape
from jaxccsi.scene.shapes import (
    Box,
    Cylinder,
    Disk,
    Ellipse,
    Ellipsoid,
    Polygon,
    Rectangle,
    Ring,
    Sphere,
)

KINDS = {
    "disk": Disk,
    "ring": Ring,
    "rectangle": Rectangle,
    "polygon": Polygon,
    "ellipse": Ellipse,
    "sphere": Sphere,
    "ellipsoid": Ellipsoid,
    "box": Box,
    "cylinder": Cylinder,
}

SOLIDS = (Sphere, Ellipsoid, Box, Cylinder)
MATERIAL = (
    "permittivity",
    "conductivity",
    "step",
    "relaxation_time",
    "broadening",
    "table",
    "frequencies",
)


def read_phantom(path: Path) -> Phantom:
    with reading(path, "TOML phantom"):
        content = _in_lower_case(tomllib.loads(decode(path)))
        known_version(content.pop("format_version", 1))
        shapes, background = content.pop("shape", []), _medium(content.pop("background", {}), path)
        if content or not shapes:
            raise InputError(
                "A phantom file has one [[shape]] table per shape, "
                "may have a [background], and has nothing else."
            )
        return Phantom([_shape(entries, path) for entries in shapes], background)


def as_toml(phantom: Phantom) -> str:
    """Of shapes whose materials are plain or tabulated."""

    def entries(holder: Any) -> str:
        geometry = {name: value for name, value in vars(holder).items() if name != "medium"}
        return "".join(
            f"{name} = {np.asarray(value).tolist()}\n" for name, value in geometry.items()
        )

    names = {kind: name for name, kind in KINDS.items()}
    tables = [
        f"format_version = {NEWEST_VERSION}\n",
        f"[background]\n{entries(phantom.background)}",
        *(
            f'[[shape]]\nkind = "{names[type(shape)]}"\n{entries(shape.medium)}{entries(shape)}'  # type: ignore[union-attr]
            for shape in phantom.shapes
        ),
    ]
    return "\n".join(tables)


def _shape(entries: dict, path: Path) -> Shape:
    kind = str(entries.pop("kind", None)).strip().lower()
    require_choice("kind of shape", kind, KINDS)
    medium = _medium({name: entries.pop(name) for name in MATERIAL if name in entries}, path)
    try:
        shape = KINDS[kind](**entries, medium=medium)
        sized = (
            shape.corners.shape[1] == 2 + (KINDS[kind] in SOLIDS)
            and shape.corners.std(axis=0).all()
        )
    except (TypeError, ValueError):
        sized = False
    if not sized:
        needed = ", ".join(field.name for field in fields(KINDS[kind]) if field.name != "medium")
        raise InputError(f"A {kind} is given by {needed}, in metres. This one has {entries}.")
    return shape


def _medium(entries: dict, path: Path) -> Substance:
    if set(entries) == {"table"}:
        return read_material(path.parent / str(entries["table"]))
    try:
        kind = Tabulated if "frequencies" in entries else ColeCole if "step" in entries else Medium
        return kind(**entries)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            "A material is given by the numbers permittivity and conductivity, if dispersive with "
            f"step and relaxation_time, or by a table. This one has {entries}."
        ) from None


def _in_lower_case(content: Any) -> Any:
    if isinstance(content, dict):
        names = (name.lower().replace("center", "centre") for name in content)
        return dict(zip(names, map(_in_lower_case, content.values()), strict=True))
    if isinstance(content, list):
        return list(map(_in_lower_case, content))
    return content
