"""Everything that the docs and the notebooks show still runs."""

import inspect
import re
from enum import Enum
from operator import attrgetter
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import jaxccsi as cs
from tests import pages

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED = sorted(ROOT.glob("tests/release_0_4/*.md"))


def test_the_reference_names_every_export():
    text = (ROOT / "docs/reference/api.md").read_text()
    names = [*cs.__all__, *cs.terms.__all__, *cs.stages.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
    assert all(getattr(cs, name) for name in cs.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_names_on_the_algorithms_page_exist():
    from jaxccsi.cost import paper, penalty
    from jaxccsi.forward import fdfd
    from jaxccsi.solvers import polak_ribiere, steps

    owners = {
        module.__name__.split(".")[-1]: module
        for module in (paper, penalty, fdfd, polak_ribiere, steps)
    }
    owners |= {"cs": cs, "cost": cs.Cost, "Term": cs.Term, "Method": cs.Method}
    owners |= {"Conjugate": steps.Conjugate}
    cited = re.findall(r"`(\w+)\.([\w.]+)`", (ROOT / "docs/primer/algorithm.md").read_text())
    assert len(cited) > 20
    for owner, name in cited:
        assert attrgetter(name)(owners[owner])


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page.parent.name in ("docs", "guides", "recipes") and pages.blocks(page)
    ],
    ids=lambda page: page.name,
)
def test_examples_run_and_their_assertions_hold(page, start):
    pages.run(page, start)


@pytest.mark.long
def test_the_readmes_example_runs(start, tmp_path):
    (example,) = pages.blocks(ROOT / "README.md", "python")
    process = start("-c", example, MPLBACKEND="agg")
    output = process.communicate()[0]
    assert process.returncode == 0 and (tmp_path / "rod.png").stat().st_size, output


def is_still_shown(released):
    """Then the test above runs it."""
    blocks = pages.blocks(released)
    return any(pages.blocks(page)[: len(blocks)] == blocks for page in PAGES)


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in RELEASED if not is_still_shown(page)],
    ids=lambda page: page.name,
)
def test_the_examples_of_release_0_4_still_run(page, start):
    """Never edit that folder: it holds the examples as the release's manual had them."""
    pages.run(page, start)


@pytest.mark.long
@pytest.mark.parametrize(
    "path",
    sorted((ROOT / "notebooks").glob("*.ipynb")),
    ids=lambda path: path.stem,
)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.long
def test_reproduce_quick_and_resume(command):
    status, output = command("reproduce", "--quick")
    assert status == 0, output
    assert "Skipping the measured FoamTwinDielTM" in output
    written = {path.name for path in Path("reproduction/quick").glob("*.png")}
    names = "austria1 austria2 landscape stopping twin_tm twin_te twin_errors easy mr-factor"
    assert written == {f"{name}.png" for name in names.split()}
    run = cs.load("reproduction/quick/runs/austria1_tm_0.1-0.5GHz_30dB_cc-csi.nc")
    errors = run.history["monitor"]
    assert np.nanmin(errors) == errors[-1] < 0.7

    status, output = command("reproduce", "austria1", "--quick")
    assert status == 0
    assert "iteration" not in output


def public_callables():
    for module in (cs, cs.terms, cs.stages):
        for name in module.__all__:
            if callable(value := getattr(module, name)):
                yield name, value
            if inspect.isclass(value):
                members = (
                    own for own in SHOWN_MEMBERS.get(f"{module.__name__}.{name}", "").split()
                )
                yield from ((f"{name}.{own}", getattr(value, own)) for own in members)


SHOWN_MEMBERS = {
    name: " ".join(re.findall(r"\w+", members))
    for name, members in re.findall(
        r"::: ([\w.]+)\n +options: \{members: \[(.*?)\]",
        (ROOT / "docs/reference/api.md").read_text(),
    )
}


def test_every_argument_is_described():
    lacking = []
    for name, value in public_callables():
        text = inspect.getdoc(value) or ""
        lacking += [f"{name}: no docstring"] * (not text or text.startswith(f"{name}("))
        if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception | Enum)):
            arguments = set(inspect.signature(value).parameters) - {"self", "args", "kwargs"}
            named = " ".join(re.findall(r"``\w+|^ +[\w, ]+:", text, re.MULTILINE))
            lacking += [f"{name}: {a}" for a in arguments if not re.search(rf"\b{a}\b", named)]
    assert lacking == []
