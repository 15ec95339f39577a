"""No fault of the compilation cache changes a result or stops a run."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxccsi as cs
from jaxccsi.cli import executables
from jaxccsi.cli.executables import Executables
from jaxccsi.cli.folder import Folder
from jaxccsi.core.programs import Program, compiled_by
from jaxccsi.model.material import Material
from tests import rod


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "home/kind", 200)


def test_only_sound_entries_come_back(folder):
    for name in "abc":
        folder.put(name, b"whole")
    a, b, c = sorted(folder.path.iterdir())
    b.write_bytes(b.read_bytes().replace(b"whole", b"whale"))
    c.write_bytes(a.read_bytes())
    assert [folder.get(name) for name in "abcd"] == [b"whole", None, None, None]


def test_the_entry_that_was_used_longest_ago_goes_first(folder):
    for age, name in enumerate("abc"):
        folder.put(name, b"x" * 60)
        os.utime(folder.path / f"{name}-cache", (age, age))
    folder.get("a")
    folder.trim()
    assert [name for name in "abc" if folder.get(name)] == ["a", "c"]


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.path.parent.touch()
    folder.put("a", b"x")
    folder.trim()
    assert folder.get("a") is None


def in_a_new_run(function, folder, *arguments):
    """The result, and whether the function was traced for it."""
    traced = []

    def counted(*arguments):
        traced.append(True)
        return function(*arguments)

    with compiled_by(Executables(folder)):
        return Program(counted)(*arguments), bool(traced)


@pytest.mark.quick
def test_a_kept_program_is_not_traced_again_and_takes_new_values(folder):
    def scaled(factor):
        return Material(factor * jnp.ones((1, 1, 1, 2), complex))

    assert in_a_new_run(scaled, folder, 2.0)[1]
    material, traced = in_a_new_run(scaled, folder, 3.0)
    assert not traced and material.coupling is None and np.all(material.diagonal == 3)


def test_shapes_types_and_static_fields_tell_programs_apart(folder):
    def top(method, values):
        return values * int(method.name)

    for limit, values in ((2, np.ones(2)), (3, np.ones(2)), (3, np.ones(3)), (3, np.ones(3, "f4"))):
        found, traced = in_a_new_run(top, folder, replace(cs.csi(), name=str(limit)), values)
        assert traced and found.dtype == values.dtype and np.array_equal(found, limit * values)


def test_a_change_of_the_source_or_of_a_setting_compiles_again(folder, monkeypatch):
    in_a_new_run(jnp.sin, folder, 1.0)
    monkeypatch.setenv("JAX_DEFAULT_MATMUL_PRECISION", "highest")
    assert in_a_new_run(jnp.sin, folder, 1.0)[1]
    monkeypatch.setattr("jaxccsi.cli.executables._code", lambda: "edited")
    assert in_a_new_run(jnp.sin, folder, 1.0)[1]


def test_source_that_was_edited_during_the_run_keeps_nothing(folder, tmp_path, monkeypatch):
    (tmp_path / "edited.py").write_text("")
    monkeypatch.setattr(executables, "PACKAGE", tmp_path)
    assert in_a_new_run(jnp.sin, folder, 0.0) == (0, True)
    assert not folder.path.exists()


def test_another_thread_does_not_use_the_store(folder):
    with compiled_by(Executables(folder)), ThreadPoolExecutor(1) as pool:
        pool.submit(Program(jnp.sin), 0.0).result()
    assert not folder.path.exists()


def test_an_entry_that_jax_cannot_load_is_replaced(folder):
    in_a_new_run(jnp.sin, folder, 0.0)
    folder.put(next(folder.path.iterdir()).name.removesuffix("-cache"), b"no program")
    assert in_a_new_run(jnp.sin, folder, 0.0) == (0, True)
    assert in_a_new_run(jnp.sin, folder, 0.0) == (0, False)


class Doubling(eqx.Module):
    value: float


def test_foreign_code_and_calls_to_the_host_are_never_kept(folder):
    def on_the_host(x):
        return jax.pure_callback(np.negative, x, x)

    assert in_a_new_run(lambda own: 2 * own.value, folder, Doubling(2.0))[0] == 4
    assert in_a_new_run(on_the_host, folder, np.ones(1))[0] == -1
    assert not folder.path.exists()


@pytest.mark.long
def test_the_command_keeps_its_programs_and_survives_their_damage(start, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    cs.write(rod.data(), tmp_path / "rod.nc")

    def run(*options):
        arguments = "invert", "rod.nc", *rod.OPTIONS, "--method", "cc-csi", "--overwrite"
        options = "--iterations", "3", *options
        process = start(
            "-m", "jaxccsi", *arguments, *options, XDG_CACHE_HOME=str(tmp_path / "cache")
        )
        output = process.communicate()[0]
        assert process.returncode == 0 and "cache" not in output, output
        entries = {path: path.stat().st_ino for path in tmp_path.glob("cache/jaxccsi/*/*")}
        return cs.load(tmp_path / "rod_image.nc").permittivity, entries

    expected, none = run("--no-cache")
    _, entries = run()
    found, again = run()
    assert entries and not none and again == entries and np.array_equal(found, expected)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9] + b"damaged!!")
    assert np.array_equal(run()[0], expected)
