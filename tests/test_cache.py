"""No fault of the compilation cache changes a result or stops a run."""

import os

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.cli import cache
from tests import rod


def filled(folder, **entries):
    folder.mkdir()
    for name, content in entries.items():
        (folder / f"{name}-cache").write_bytes(content)
    return folder


def test_only_sound_entries_come_back(tmp_path):
    shared = tmp_path / "home/kind"
    cache.publish(filled(tmp_path / "first", a=b"sound", b=b"whole"), shared, set(), 1e6)
    next(shared.glob("b-*")).write_bytes(b"whale")
    assert cache.borrow(shared, second := filled(tmp_path / "second")) == {"a-cache"}
    assert (second / "a-cache").read_bytes() == b"sound" and not list(shared.glob("b-*"))


def test_the_oldest_entries_go_first(tmp_path):
    shared = tmp_path / "home/kind"
    cache.publish(filled(tmp_path / "first", old=b"x" * 60), shared, set(), 100)
    os.utime(next(shared.iterdir()), (0, 0))
    cache.publish(filled(tmp_path / "second", new=b"y" * 60), shared, set(), 100)
    assert [entry.stem for entry in shared.iterdir()] == ["new-cache"]


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path):
    (blocked := tmp_path / "file").touch()
    cache.publish(private := filled(tmp_path / "private", a=b"x"), blocked / "kind", set(), 100)
    assert cache.borrow(blocked / "kind", private) == {"a-cache"}


@pytest.mark.long
def test_the_command_keeps_its_programs_and_survives_their_damage(start, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    cs.write(rod.data(), tmp_path / "rod.nc")

    def run(*options):
        arguments = "invert", "rod.nc", *rod.OPTIONS, "--method", "back-propagation", "--overwrite"
        process = start(
            "-m", "jaxccsi", *arguments, *options, XDG_CACHE_HOME=str(tmp_path / "cache")
        )
        output = process.communicate()[0]
        assert process.returncode == 0 and "cache" not in output, output
        entries = {path: path.stat().st_mtime for path in tmp_path.glob("cache/jaxccsi/*/*")}
        return cs.load(tmp_path / "rod_image.nc").permittivity, entries

    expected, none = run("--no-cache")
    _, entries = run()
    assert entries and not none and run()[1] == entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9] + b"damaged!!")
    assert np.array_equal(run()[0], expected)
