"""The standing suite: ``auto`` on every kind of case, by the working tree or beside a commit."""

import hashlib
import io
import multiprocessing
import os
import pickle
import shutil
import subprocess
import tarfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

import jaxccsi as cs
from benchmarks import worker
from benchmarks.accuracy import FAIR_BELOW, FALSE_ABOVE
from benchmarks.cases import Case
from benchmarks.report import header, row
from benchmarks.scenes import coverage
from jaxccsi.base.resources import usable_cores
from jaxccsi.trust.verdict import Evidence

ROOT = Path(__file__).parents[1]
MEASUREMENTS_VERSION = 3  # the last that changed their files; so marked, older commits open them
Changes = tuple[str, ...]  # each as "imaging.search.GROWTH = 2"


class Outcome(NamedTuple):
    error: float  # NaN without a truth
    misfit: float
    verdict: str
    seconds: float
    coverage: float = np.nan  # the share of the target within two standard deviations of the truth
    sole_doubt: str = ""  # the figure of the evidence without which it would be plausible

    def cells(self) -> list[str]:
        error = "" if np.isnan(self.error) else f"{self.error:.2f}"
        return [error, f"{100 * self.misfit:.0f} %", self.verdict, f"{self.seconds:.0f}"]


def run(folder: Path, cases: list[Case], commits: list[str | None], changes: Changes) -> None:
    """None stands for the working tree. Runs are kept by the source that made them."""
    columns = [outcomes(folder, commit, [(case, ()) for case in cases]) for commit in commits]
    labels = [f", {commit or 'now'}" * (len(commits) + bool(changes) > 1) for commit in commits]
    if changes:
        columns.append(outcomes(folder, None, [(case, changes) for case in cases]))
        labels.append(", changed")
    header("Case", *(n + own for own in labels for n in ("Error", "Misfit", "Verdict", "Seconds")))
    for case, *own in zip(cases, *columns, strict=True):
        row(case.name, *(cell for outcome in own for cell in outcome.cells()))
    print()
    doubted = (f"Under {FAIR_BELOW}, and doubted", f"Over {FALSE_ABOVE}, and plausible")
    header("Group", "Cases", "Median error", *doubted, "Covered", "Median seconds")
    for group in dict.fromkeys(case.group for case in cases):
        for label, column in zip(labels, columns, strict=True):
            own = [o for case, o in zip(cases, column, strict=True) if case.group == group]
            row(group + label, *_summary(own))
    print()
    header("Doubted only for", f"Under {FAIR_BELOW}", f"Over {FALSE_ABOVE}")
    for figure in dict.fromkeys(own.sole_doubt for own in columns[-1] if own.sole_doubt):
        errors = np.array([own.error for own in columns[-1] if own.sole_doubt == figure])
        row(f"`{figure}`", np.sum(errors < FAIR_BELOW), np.sum(errors > FALSE_ABOVE))


def _summary(outcomes: list[Outcome]) -> list[object]:
    errors, _, verdicts, seconds, coverages, _ = map(np.array, zip(*outcomes, strict=True))
    fair, false, trusted = errors < FAIR_BELOW, errors > FALSE_ABOVE, verdicts == "plausible"
    known, covered = (values[np.isfinite(values)] for values in (errors, coverages))
    return [
        len(outcomes),
        f"{np.median(known):.2f}" if len(known) else "",
        f"{np.sum(fair & ~trusted)} of {fair.sum()}",
        f"{np.sum(false & trusted)} of {false.sum()}",
        f"{100 * np.median(covered):.0f} %" if len(covered) else "",
        f"{np.median(seconds):.0f}",
    ]


def prepared(folder: Path, case: Case) -> cs.Phantom | None:
    """The truth. The data are made once, so that every commit gets the same."""
    if not (path := folder / f"{case.name}.truth").exists():
        folder.mkdir(parents=True, exist_ok=True)
        truth, data = case.make()
        cs.write(data, folder / f"{case.name}.nc", overwrite=True)
        with h5py.File(folder / f"{case.name}.nc", "r+") as file:
            file.attrs["format_version"] = MEASUREMENTS_VERSION
        path.write_bytes(pickle.dumps(truth))
    return pickle.loads(path.read_bytes())


def outcomes(folder: Path, commit: str | None, runs: list[tuple[Case, Changes]]) -> list[Outcome]:
    folder = folder / "suite"
    truths = [prepared(folder / "data", case) for case, _ in runs]
    tree, context = _snapshot(folder, commit), multiprocessing.get_context("spawn")
    cores, count = context.Queue(), usable_cores()
    free = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None] * count
    for core in free[:count]:
        cores.put(core)
    paths = [tree / f"{case.name}{_mark(changes)}.nc" for case, changes in runs]
    settings = tree.absolute(), folder.absolute() / "compiled", cores
    with ProcessPoolExecutor(count, context, worker.prepare, settings) as pool:
        jobs = {
            path: pool.submit(
                worker.invert, folder / f"data/{case.name}.nc", case.domain, path, changes
            )
            for path, (case, changes) in dict(zip(paths, runs, strict=True)).items()
            if not path.exists()
        }
    return [
        _judged(cs.load(path), truth)
        if path.exists()
        else Outcome(np.nan, np.nan, f"failed: {jobs[path].exception()}", np.nan)
        for path, truth in zip(paths, truths, strict=True)
    ]


def _mark(changes: Changes) -> str:
    return "-" + hashlib.sha256(repr(changes).encode()).hexdigest()[:8] if changes else ""


def _judged(result: cs.Result, truth: cs.Phantom | None) -> Outcome:
    error, assessment = _error(result, truth) if truth else np.nan, result.assessment
    figures = {name: own for name, own in assessment.evidence.items() if name in Evidence._fields}
    evidence = Evidence(**{"noise": np.nan} | figures)
    verdict = assessment.verdict.value
    covered = coverage(result, truth) if truth and result.permittivity_std is not None else np.nan
    return Outcome(error, evidence.misfit, verdict, result.seconds, covered, _sole_doubt(evidence))


def _error(result: cs.Result, truth: cs.Phantom) -> float:
    try:
        return result.error(truth)
    except cs.InputError:  # the domain has missed the target, which is no better than no image
        return 1.0


def _sole_doubt(evidence: Evidence) -> str:
    for figure in ("deviation", "held_out", "disagreement", "unseen", "misfit"):
        if any(evidence.doubts()) and not any(evidence._replace(**{figure: 0}).doubts()):
            return figure
    return ""


def _snapshot(folder: Path, commit: str | None) -> Path:
    """A copy of the package, named by its source, so that editing goes on while the suite runs."""
    shutil.rmtree(scratch := folder / "scratch", ignore_errors=True)
    if commit:
        archive = subprocess.check_output(["git", "archive", commit, "jaxccsi"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(scratch, filter="data")
    else:
        shutil.copytree(ROOT / "jaxccsi", scratch / "jaxccsi")
    source = b"".join(path.read_bytes() for path in sorted(scratch.rglob("*.py")))
    if not (tree := folder / hashlib.sha256(source).hexdigest()[:12]).exists():
        scratch.rename(tree)
    return tree
