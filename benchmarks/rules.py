"""What each rule is worth: a case, with it and without."""

from pathlib import Path

import numpy as np

from benchmarks import cases, instruments, regions, suite, worker
from benchmarks.report import header, row

NOTHING = "lambda *_: lambda estimate, run: estimate"  # in place of a stage's class
RULES = (  # the rule, its case, and what switches it off
    ("The ladder", "dense-10", f"methods.auto.Ladder = {NOTHING}"),
    ("The ladder, in a liquid", "graded", f"methods.auto.Ladder = {NOTHING}"),
    ("Loss in its rungs", "half-austria-10", "methods.filling.RUNGS = RUNGS.real"),
    ("Outlines by the typical peak", "half-austria-11", "methods.filling.TYPICAL_PEAK = 1"),
    ("Blurred fillings", "half-austria-11", "methods.filling.gaussian_filter = lambda own, _: own"),
    ("Several outlines", "dense-7", "methods.filling.OUTLINES = (HULL,)"),
    ("Filling the outline", "tank-0", f"methods.auto.Fill = {NOTHING}"),
    ("Filling the best image again", "dense-7", f"methods.auto.FromBest = {NOTHING}"),
    ("Passing over a patch denser than water", "brine", "analysis.features.DENSEST = 1e9"),
    ("Less smoothing for noise", "air-6", "methods.priors.EDGES = 1e9"),
    ("Less smoothing for a poor port model", "osmi", "methods.priors.SMOOTHED_PORT_ERROR = 1"),
    ("A penalty that the domain does not dilute", "dielTM_dec8f", "solvers.objective.MARGIN = 1e9"),
    ("Sharp edges", "head_after", "solvers.objective.SHARP_POWER = 1.0"),
    ("A thorough polish", "breast", "methods.solving.THOROUGH = LOOSE"),
    ("Doubt of conductivity", "air-4", "methods.priors.MOST_LOSS_WEIGHT = 1.0"),
    ("Less weight for what the cells carry badly", "pair", "methods.priors.SHARED_ERROR = 0"),
    ("Locating again, ever closer", "located-22", "analysis.localization.SHRINKING = 0"),
    ("Widening a domain that is touched", "dielTM_dec8f", "methods.refinement.WIDENING = 0"),
    (
        "A domain that keeps what is faint beside metal",
        "metal-tm",
        "methods.refinement.PEAK_CAP = 1e9",
    ),
    ("A margin around the target", "air-2", "methods.refinement.MARGIN = 0"),
    ("Room for a dense, lossy dielectric", "wet", "methods.priors.DENSE_DIELECTRIC = 0"),
    ("Walls in place of solid metal", "uTM_shaped", "methods.priors.METAL_SPARSITY = 0"),
    ("Less weight for noisy pairs", "uneven", "physics.ports.weights.WORTHWHILE = 1e9"),
    ("A domain that keeps clear of the boreholes", "ground-0", "analysis.openings.CLEARANCE = 0"),
    ("One that reaches beyond their ends", "ground-1", "analysis.openings.OVERHANG = 0"),
    ("Deviations that allow for an edge", "air-0", "analysis.posterior.EDGE_SHARE = 0"),
    ("And for a hidden layer", "arm", "analysis.posterior.LAYER_SHARE = 0"),
)
PORT_RULES = (  # likewise, with a fault and a seed of the instruments
    ("Trying other radii", "radius-9", "physics.ports.selection.RADII = np.zeros(1)"),
    ("Trying other liquids", "far-liquid-3", "physics.ports.selection.LIQUIDS = np.zeros((1, 2))"),
    (
        "Phases alone, if antennas are directive",
        "directive-16",
        "physics.ports.selection.FAIR_ERROR = 9",
    ),
    ("Less weight for oblique pairs then", "directive-6", "physics.ports.selection.SIDEWAYS = 1e3"),
    ("A large error is not noise", "liquid-1", "physics.ports.geometry.LOUDEST_NOISE = 1e3"),
    ("A shorter step", "exchanged-1", "physics.ports.geometry.LENGTHS = (1,)"),
    ("Newton's steps for the gains", "sound-0", "physics.gains.NEWTON_STEPS = 0"),
    ("Another model must do better", "exchanged-17", "physics.ports.calibrate.BETTER_MODEL = 1"),
    ("Dead ports", "dead-3", "physics.ports.selection.DEAD_BELOW = 0"),
    ("Swapped ports must stand out", "dead-0", "physics.ports.selection.CLEARLY = 0"),
)
NEVER = "lambda *_: ()"  # in place of a move
REGION_RULES = (  # likewise, with a case of the suite or a seeded tank
    ("Dropping a region", "round-2", f"outlines.moves._dropped = {NEVER}"),
    ("Merging two", "shaped-16", f"outlines.moves._merged = {NEVER}"),
    ("Splitting one", "round-28", f"outlines.moves._split = {NEVER}"),
    ("Adding one", "head_after", f"outlines.moves._added = {NEVER}"),
    ("Redrawing one", "round-2", f"outlines.moves._redrawn = {NEVER}"),
    ("Closing an inlet", "shaped-14", f"outlines.moves._rounded = {NEVER}"),
    ("Making one a core", "round-20", f"outlines.moves._lined = {NEVER}"),
    ("Adding an outer layer", "shaped-5", f"outlines.moves._layered = {NEVER}"),
    ("A price on each region", "dielTM_dec8f", "outlines.body.PART_COST = 0"),
    ("A faint gradation does no harm", "arm", "outlines.grading.NOTABLE = 0"),
    ("Regions must beat a gradation clearly", "graded-44", "outlines.grading.DECISIVE = 0"),
)


def worth(folder: Path, data: Path, chosen: slice) -> None:
    named = {case.name: case for case in cases.all_cases(data, "development")}
    runs = [(named[case], own) for _, case, change in RULES[chosen] for own in ((), (change,))]
    outcomes = iter(suite.outcomes(folder, None, runs))
    header("Rule", "Home", "Case", "With", "Without")
    for (rule, case, change), *pair in zip(RULES[chosen], outcomes, outcomes, strict=True):
        figure = _coverage if "posterior" in change else _figure
        row(rule, f"`{change.split()[0]}`", case, *map(figure, pair))


def _coverage(outcome: suite.Outcome) -> str:
    return f"{outcome.coverage:.0%} covered"


def _figure(outcome: suite.Outcome) -> str:
    figure = f"misfit {outcome.misfit:.0%}" if np.isnan(outcome.error) else f"{outcome.error:.3f}"
    return figure if outcome.verdict == "plausible" else f"{figure}, {outcome.verdict}"


def of_the_regions(folder: Path, data: Path, chosen: slice) -> None:
    def figure(name: str, *changes: str) -> str:
        case = named.get(name) or regions.tank_case(name)
        truth, *_, sharp = regions.both_images(folder, case, *changes)
        count = len(sharp.regions.names) - 1 if sharp.regions else "none"
        return f"{sharp.error(truth):.3f}, with {count}"

    named = {case.name: case for case in cases.all_cases(data, "development")}
    header("Rule", "Home", "Case", "With", "Without")
    for rule, case, change in REGION_RULES[chosen]:
        row(rule, f"`{change.split()[0]}`", case, figure(case), figure(case, change))


def of_the_ports() -> None:
    header("Rule", "Home", "Case", "With", "Without")
    for rule, case, change in PORT_RULES:
        fault, _, seed = case.rpartition("-")
        with worker.changed((change,)):
            without = instruments.outcome(fault, int(seed))
        row(rule, f"`{change.split()[0]}`", case, instruments.outcome(fault, int(seed)), without)
