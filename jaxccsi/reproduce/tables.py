"""The experiments' tables, in Markdown that also reads well as plain text."""

from collections.abc import Sequence
from pathlib import Path

import jaxccsi as cs
from jaxccsi.reproduce.cases import Case
from jaxccsi.reproduce.lab import Lab


def final_error(case: Case, result: cs.Result) -> str:
    """† marks an image that the package itself calls a likely false solution."""
    doubted = result.assessment is not None and result.assessment.likely_false
    return f"{case.error(result):.2f}{' †' * doubted}"


def final_errors(lab: Lab, name: str, cases: Sequence[Case], runs: dict[str, str]) -> Path:
    """One row per case, and one column per run, under the heading that ``runs`` gives it."""
    rows = []
    for case in cases:
        errors = [final_error(case, lab.result(case, run)) for run in runs]
        rows.append([case.polarization.upper(), case.band_label, case.data_label, *errors])
    return save(lab, name, ["", "Band", "Data", *runs.values()], rows)


def save(lab: Lab, name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> Path:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    text = "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)
    (path := lab.runs / f"{name}.md").write_text(text, encoding="utf-8")
    return path
