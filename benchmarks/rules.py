"""What each rule of ``auto`` is worth: a case of the suite, with it and without."""

from pathlib import Path

import numpy as np

from benchmarks import cases, suite
from benchmarks.report import header, row

NOTHING = "lambda *_: lambda estimate, run: estimate"  # in place of a stage's class
RULES = (  # the rule, its case, and what switches it off
    ("The ladder", "dense-10", f"methods.auto.Ladder = {NOTHING}"),
    ("The ladder, in a liquid", "graded", f"methods.auto.Ladder = {NOTHING}"),
    ("Filling the outline", "tank-0", f"methods.auto.Fill = {NOTHING}"),
    ("Filling the best image again", "dense-7", f"methods.auto.FromBest = {NOTHING}"),
    ("Passing over a patch denser than water", "brine", "analysis.features.DENSEST = 1e9"),
    ("Less smoothing for noise", "air-6", "methods.priors.EDGES = 1e9"),
    ("Less smoothing for a poor port model", "osmi", "methods.priors.SMOOTHED_PORT_ERROR = 1"),
    ("A penalty that the domain does not dilute", "dielTM_dec8f", "solvers.objective.MARGIN = 1e9"),
    ("Sharp edges", "head_after", "solvers.objective.SHARP_POWER = 1.0"),
    ("A thorough polish", "breast", "methods.priors.THOROUGH = LOOSE"),
    ("Doubt of conductivity", "air-4", "methods.priors.MOST_LOSS_WEIGHT = 1.0"),
    ("Less weight for what the cells carry badly", "pair", "methods.priors.SHARED_ERROR = 0"),
    ("Locating again, ever closer", "located-22", "analysis.localization.SHRINKING = 0"),
    ("Widening a domain that is touched", "dielTM_dec8f", "methods.refinement.WIDENING = 0"),
    (
        "A domain that keeps what is faint beside metal",
        "metal-tm",
        "methods.refinement.PEAK_CAP = 1e9",
    ),
    ("Walls in place of solid metal", "uTM_shaped", "methods.priors.METAL_SPARSITY = 0"),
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
