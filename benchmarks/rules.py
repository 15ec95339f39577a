"""What each rule of ``auto`` is worth: a case of the suite, with it and without."""

from pathlib import Path

import numpy as np

from benchmarks import cases, suite
from benchmarks.report import header, row

NOTHING = "lambda *_: lambda estimate, run: estimate"  # in place of a stage's class
RULES = (  # the rule, its case, and what switches it off
    ("A long CC-CSI run", "half-austria-10", "methods.auto.LONG = ContrastSource(iterations=1)"),
    ("Filling the outline", "tank-0", f"methods.auto.Fill = {NOTHING}"),
    ("Filling the best image again", "dense-8", f"methods.auto.FromBest = {NOTHING}"),
    ("Rough descents between bands", "half-austria-10", "methods.solving.ROUGH = LOOSE"),
    ("Less smoothing for noise", "dense-0", "methods.priors.EDGES = 1e9"),
    ("Less smoothing for a poor port model", "osmi", "methods.priors.SMOOTHED_PORT_ERROR = 1"),
    ("A penalty that the domain does not dilute", "arm", "solvers.objective.MARGIN = 1e9"),
    ("Sharp edges", "head_after", "solvers.objective.SHARP_POWER = 1.0"),
    ("An empty background", "arm", "solvers.objective.SHARP_SPARSITY = 0.0"),
    ("A thorough polish", "breast", "methods.priors.THOROUGH = LOOSE"),
    ("Doubt of conductivity", "dense-2", "methods.priors.MOST_LOSS_WEIGHT = 1.0"),
    ("A first grid for a denser target", "arm", "methods.refinement.PRESUMED_INDEX = 1"),
)


def worth(folder: Path, data: Path, chosen: slice) -> None:
    named = {case.name: case for case in cases.all_cases(data, "development")}
    runs = [(named[case], own) for _, case, change in RULES[chosen] for own in ((), (change,))]
    outcomes = iter(suite.outcomes(folder, None, runs))
    header("Rule", "Home", "Case", "With", "Without")
    for (rule, case, change), *pair in zip(RULES[chosen], outcomes, outcomes, strict=True):
        row(rule, f"`{change.split()[0]}`", case, *map(_figure, pair))


def _figure(outcome: suite.Outcome) -> str:
    return f"misfit {outcome.misfit:.0%}" if np.isnan(outcome.error) else f"{outcome.error:.3f}"
