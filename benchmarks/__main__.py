import argparse
from pathlib import Path

from benchmarks import accuracy, forward, gallery, peers, reading, rival, speed, tanks, volumes

BENCHMARKS = {
    "speed": lambda: speed.ratios(given.output, given.data),
    "numpy": speed.against_numpy,
    "sizes-3d": speed.volumes,
    "reading": reading.touchstone,
    "deepinv": peers.deepinv,
    "macromax": peers.macromax,
    "eispy2d": rival.compare,
    "forward": lambda: forward.convergence(data() / "exact"),
    "forward-3d": lambda: volumes.forward(data()),
    "fresnel": lambda: accuracy.fresnel_files(given.output, data() / "fresnel"),
    "tanks": lambda: tanks.reference(given.output, data()),
    "seeded-tanks": lambda: tanks.seeded(given.output, range(200, 212)[given.only]),
    "contrast": lambda: accuracy.high_contrast(given.output, data(), given.only),
    "phantoms": lambda: accuracy.random_phantoms(given.output, range(100, 200)[given.only]),
    "methods": lambda: accuracy.all_methods(given.output),
    "volumes": lambda: volumes.inversions(given.output, data(), given.only),
    "gallery": lambda: gallery.draw(given.output),
}


def data() -> Path:
    if given.data is None or not given.data.is_dir():
        parser.error("this benchmark needs the folder of the reference data, as --data")
    return given.data


def part(text: str) -> slice:
    return slice(*(int(number) if number else None for number in text.split(":")))


parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Print the docs' tables.")
parser.add_argument("names", nargs="*", help=f"{', '.join(BENCHMARKS)}; the first by default")
parser.add_argument("--data", type=Path, help="the folder with fresnel/, exact/, tanks/ and so on")
parser.add_argument("--only", type=part, default=slice(None), help="some cases, as in :40 or 1::2")
parser.add_argument(
    "--output", type=Path, default=Path("benchmarks/results"), help="keeps runs, to resume"
)
given = parser.parse_args()
if unknown := set(given.names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark: {', '.join(unknown)}")
(given.output / "runs").mkdir(parents=True, exist_ok=True)
for name in given.names or ["speed"]:
    print(f"\n## {name}\n", flush=True)
    BENCHMARKS[name]()
