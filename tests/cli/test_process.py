"""The cache of compiled programs is private, and no fault in it changes a result."""

import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.cli.process import is_private
from tests import rod


@pytest.mark.parametrize(
    ("parent", "own", "expected"),
    [(0o755, 0o700, True), (0o1777, 0o700, True), (0o777, 0o700, False), (0o700, 0o1777, False)],
)
def test_a_folder_is_private_only_if_nobody_else_can_change_it(tmp_path, parent, own, expected):
    (folder := tmp_path / "above/cache").mkdir(parents=True)
    folder.chmod(own)
    folder.parent.chmod(parent)
    assert is_private(folder) == expected


@pytest.mark.long
def test_the_command_keeps_its_programs_and_survives_their_damage(start, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    cs.write(rod.data(), tmp_path / "rod.nc")
    cache = tmp_path / "cache"

    def run(*options):
        arguments = "invert", "rod.nc", *rod.OPTIONS, "--method", "cc-csi", "--overwrite"
        options = "--iterations", "3", *options
        process = start("-m", "jaxccsi", *arguments, *options, XDG_CACHE_HOME=str(cache))
        output = process.communicate()[0]
        assert process.returncode == 0 and "cache entry" not in output, output
        entries = {path: path.stat().st_mtime for path in cache.glob("jaxccsi/*/*-cache")}
        return cs.load(tmp_path / "rod_image.nc").permittivity, entries

    (cache / "jaxccsi").mkdir(parents=True)
    (cache / "jaxccsi").chmod(0o777)
    expected, none = run()
    (cache / "jaxccsi").chmod(0o700)
    _, entries = run()
    found, again = run()
    assert entries and not none and again == entries and np.array_equal(found, expected)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9] + b"damaged!!")
    assert np.array_equal(run()[0], expected)
    next(cache.glob("jaxccsi/*/*-atime")).unlink()
    assert len(run("--method", "csi")[1]) > len(entries)
