import argparse
from pathlib import Path

from benchmarks import accuracy, rival, speed

SPEED = {
    "speed": speed.configurations,
    "shares": speed.shares,
    "scaling": speed.scaling,
    "eispy2d": rival.compare,
}
ACCURACY = {
    "auto": accuracy.paper_cases,
    "fresnel": accuracy.fresnel_files,
    "phantoms": accuracy.random_phantoms,
    "precision": accuracy.precision,
}

parser = argparse.ArgumentParser(
    prog="python -m benchmarks", description="Print the tables of the docs."
)
parser.add_argument(
    "names", nargs="*", help=f"{', '.join(SPEED)} (the default); {', '.join(ACCURACY)}"
)
parser.add_argument("--fresnel", type=Path, help="the folder of the Fresnel files")
parser.add_argument(
    "--output", type=Path, default=Path("reproduction"), help="keeps the accuracy runs, to resume"
)
arguments = parser.parse_args()
if unknown := set(arguments.names) - {*SPEED, *ACCURACY}:
    parser.error(f"unknown benchmark: {', '.join(unknown)}")
for name in arguments.names or SPEED:
    print(f"\n## {name}\n", flush=True)
    SPEED[name]() if name in SPEED else ACCURACY[name](arguments.output, arguments.fresnel)
