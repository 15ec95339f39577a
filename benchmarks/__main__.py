import argparse
from pathlib import Path

from benchmarks import accuracy, forward, reading, rival, speed

SPEED = {
    "speed": speed.configurations,
    "shares": speed.shares,
    "scaling": speed.scaling,
    "reading": reading.touchstone,
    "eispy2d": rival.compare,
}
ACCURACY = {
    "auto": lambda: accuracy.paper_cases(arguments.output, arguments.fresnel),
    "fresnel": lambda: accuracy.fresnel_files(arguments.output, folder("fresnel")),
    "phantoms": lambda: accuracy.random_phantoms(arguments.output),
    "forward": lambda: forward.convergence(folder("exact")),
}


def folder(option: str) -> Path:
    path = getattr(arguments, option)
    if path is None or not path.is_dir():
        parser.error(f"this benchmark needs the folder of its data, as --{option}")
    return path


parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print the docs' tables.")
parser.add_argument(
    "names", nargs="*", help=f"{', '.join(SPEED)} (the default); {', '.join(ACCURACY)}"
)
parser.add_argument("--fresnel", type=Path, help="the folder of the Fresnel files")
parser.add_argument("--exact", type=Path, help="the folder of austria_case1_tm.csv and _te.csv")
parser.add_argument(
    "--output", type=Path, default=Path("reproduction"), help="keeps runs, to resume"
)
arguments = parser.parse_args()
if unknown := set(arguments.names) - {*SPEED, *ACCURACY}:
    parser.error(f"unknown benchmark: {', '.join(unknown)}")
if set(arguments.names) & {"auto", "fresnel", "phantoms"}:
    (arguments.output / "runs").mkdir(parents=True, exist_ok=True)
for name in arguments.names or SPEED:
    print(f"\n## {name}\n", flush=True)
    (SPEED | ACCURACY)[name]()
