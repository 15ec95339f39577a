"""Files of figures. A PNG is signed, so that a command can tell its own from a user's."""

import hashlib
from pathlib import Path

from PIL import Image, PngImagePlugin

from jaxccsi.base.errors import InputError
from jaxccsi.run.record import Record

KEY = "Signature"
FORMATS = (".png", ".pdf", ".svg")


def file_format(path: Path) -> str:
    if (suffix := path.suffix.lower()) not in FORMATS:
        raise InputError(f"Cannot draw into {path}. End its name in {', '.join(FORMATS)}.")
    return suffix[1:]


def save_signed(picture: Image.Image, path: Path, result: Record | None, creator: str) -> None:
    texts = PngImagePlugin.PngInfo()
    texts.add_text("Creator", creator)
    if result is not None:
        texts.add_text(KEY, _signature(picture, result))
    picture.save(path, "png", pnginfo=texts, dpi=(100, 100))


def is_figure_of(result: Record, path: Path) -> bool:
    """Whether it is a PNG of this run, at any iteration, whose pixels are as they were drawn."""
    try:
        with Image.open(path, formats=["png"]) as picture:
            return picture.info.get(KEY) == _signature(picture, result)
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def _signature(picture: Image.Image, result: Record) -> str:
    return hashlib.sha256(picture.tobytes() + result.run_name.encode()).hexdigest()[:32]
