"""Programs written against a release keep working. Never edit a ``release_*`` folder."""

import ast
import inspect
import json
import operator
import shlex
import shutil
from pathlib import Path

import pytest
from typer.main import get_command

import jaxccsi as cs
from jaxccsi.cli import app
from tests import pages

RELEASES = FIRST, SECOND = sorted(Path(__file__).parent.glob("release_*"))
MANUAL = {page.name: page for page in (Path(__file__).parents[1] / "docs").rglob("*.md")}
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
COMMANDS = [
    pytest.param(name, parameters, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, parameters in json.loads((release / "commands.json").read_text()).items()
]


def breaks(line):
    """What keeps a call written against this signature from meaning the same today."""
    name, bracket, arguments = line.partition("(")
    found = operator.attrgetter(name)(cs)
    if not bracket:
        return
    old = ast.parse(f"def f({arguments}: pass").body[0].args
    present = inspect.signature(found).parameters
    ordered = [p.name for p in present.values() if p.kind == p.POSITIONAL_OR_KEYWORD]
    if ordered[: len(old.args)] != [a.arg for a in old.args]:
        yield f"{name} takes {ordered}"
    defaults = [None] * (len(old.args) - len(old.defaults)) + old.defaults + old.kw_defaults
    released = dict(zip((a.arg for a in old.args + old.kwonlyargs), defaults, strict=True))
    for argument, default in released.items():
        if argument not in present:
            yield f"{name} lost {argument}"
        elif default is not None:
            now, text = present[argument].default, ast.unparse(default)
            if now is inspect.Parameter.empty or text not in (
                "...",
                repr(now or (argument == "convention" and "plus") or now),
            ):
                yield f"{name} changed the default of {argument}"
    for p in present.values():
        if p.name not in released and p.default is p.empty and p.kind not in VARIADIC:
            yield f"{name} now needs {p.name}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_names_arguments_and_defaults(release):
    lines = (release / "names.txt").read_text().splitlines()
    assert [problem for line in lines for problem in breaks(line)] == []


@pytest.mark.parametrize(
    "line", ["ring(radius, count)", "ring(count, radius, start=1.0)", "ring(count)"]
)
def test_a_break_would_be_noticed(line):
    assert list(breaks(line))


@pytest.mark.parametrize(("name", "parameters"), COMMANDS)
@pytest.mark.quick
def test_flags(name, parameters):
    present = get_command(app).commands[name].params
    options = {flag: p for p in present if p.param_type_name == "option" for flag in p.opts}
    arguments = iter(p for p in present if p.param_type_name == "argument")
    for flags, count, is_flag, _ in parameters:
        if flags is None:
            assert next(arguments).nargs in (count, -1)
        for flag in flags or ():
            assert (options[flag].nargs, options[flag].is_flag) == (count, is_flag), flag
    assert sum(p.required for p in present) <= sum(entry[-1] for entry in parameters)


@pytest.mark.long
@pytest.mark.parametrize("page", ["api", "terms"])
def test_the_manuals_examples(page, start):
    process = start(FIRST / f"{page}.txt", MPLBACKEND="agg")
    output = process.communicate()[0]
    assert process.returncode == 0, output


def is_still_shown(page):
    """Then the manual's own test runs it."""
    released = pages.blocks(page)
    return page.name in MANUAL and pages.blocks(MANUAL[page.name])[: len(released)] == released


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in sorted(SECOND.glob("*.md")) if not is_still_shown(page)],
    ids=lambda page: page.name,
)
def test_examples_that_the_manual_has_since_changed(page, start):
    pages.run(page, start)


@pytest.mark.long
def test_the_readmes_example(start, tmp_path, reference_data):
    """Its two runs of 2048 iterations take minutes, so a time limit ends each."""
    shutil.copy(reference_data / "fresnel/FoamTwinDielTM.exp", tmp_path)
    limit = "import functools, jaxccsi as cs\n"
    limit += "cs.invert = functools.partial(cs.invert, stop=cs.TimeLimit(0))\n"
    check = "assert result.permittivity.shape == (110, 110) and 'smooth' in result.history"
    process = start("-c", limit + (FIRST / "readme.txt").read_text() + check, MPLBACKEND="agg")
    output = process.communicate()[0]
    assert process.returncode == 0, output


@pytest.mark.long
def test_the_manuals_commands(command):
    for line in (
        "simulate austria1 --snr 30 -o tank_tm.csv",
        "info tank_tm.csv",
        "invert tank_tm.csv",
        "convert tank_tm.nc result.mat",
    ):
        status, output = command(*shlex.split(line))
        assert status == 0, output
    assert cs.load("tank_tm.nc").error(cs.Phantom.named("austria1")) < 0.2
