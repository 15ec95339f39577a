import argparse
from pathlib import Path

from benchmarks import (
    accuracy,
    antennas,
    batches,
    cases,
    device,
    editing,
    forward,
    gallery,
    imperfect,
    peers,
    rival,
    speed,
    suite,
    tanks,
    waits,
)

BENCHMARKS = {
    "speed": lambda: speed.ratios(given.only),
    "reruns": lambda: speed.reruns(given.output, given.data),
    "suite": lambda: suite.run(
        given.output, chosen_cases(), given.commits or [None], tuple(given.set)
    ),
    "imperfect": lambda: imperfect.table(given.output, data()),
    "batches": lambda: batches.table(range(1000, 1256)[given.only]),
    "editing": editing.table,
    "waits": lambda: waits.first_runs(given.output, data(), given.only),
    "device": lambda: device.table(given.output, given.data, given.only),
    "sizes-3d": lambda: speed.volumes(given.only),
    "deepinv": peers.deepinv,
    "macromax": peers.macromax,
    "eispy2d": rival.compare,
    "forward": lambda: forward.convergence(data() / "exact"),
    "fresnel": lambda: accuracy.fresnel_files(given.output, data() / "fresnel"),
    "tanks": lambda: tanks.reference(given.output, data()),
    "antennas": lambda: antennas.reference(given.output, data()),
    "methods": lambda: accuracy.all_methods(given.output, given.only),
    "gallery": lambda: gallery.draw(given.output),
}


def data() -> Path:
    if given.data is None or not given.data.is_dir():
        parser.error("this benchmark needs the folder of the reference data, as --data")
    return given.data


def chosen_cases() -> list[cases.Case]:
    found = [c for c in cases.all_cases(given.data, given.seeds) if c.is_quick or not given.quick]
    groups = given.group.split(",") if given.group else dict.fromkeys(c.group for c in found)
    return [case for own in groups for case in [c for c in found if c.group == own][given.only]]


def part(text: str) -> slice:
    return slice(*(int(number) if number else None for number in text.split(":")))


parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print the docs' tables.")
parser.add_argument("names", nargs="*", help=f"{', '.join(BENCHMARKS)}; the first by default")
parser.add_argument("--data", type=Path, help="the folder with fresnel/, exact/, tanks/ and so on")
parser.add_argument("--only", type=part, default=slice(None), help="some cases, as in :40 or 1::2")
parser.add_argument(
    "--output", type=Path, default=Path("benchmarks/results"), help="keeps runs, to resume"
)
parser.add_argument("--quick", action="store_true", help="suite: the part for daily use")
parser.add_argument(
    "--group",
    help="suite: some groups, as in air,tank; --only then counts within each",
)
parser.add_argument("--seeds", choices=cases.SEEDS, default="development", help="suite: which set")
parser.add_argument(
    "--commits",
    type=lambda text: [None if own == "now" else own for own in text.split(",")],
    help="suite: those to compare, as in 9f59aed,now; now is the working tree",
)
parser.add_argument(
    "--set",
    action="append",
    default=[],
    help="suite: compare with a constant changed, as in imaging.search.GROWTH=2",
)
given = parser.parse_args()
if unknown := set(given.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark: {', '.join(unknown)}")
(given.output / "runs").mkdir(parents=True, exist_ok=True)
for name in given.names or ["speed"]:
    print(f"\n## {name}\n", flush=True)
    BENCHMARKS[name]()
