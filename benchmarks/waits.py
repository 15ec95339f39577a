"""First runs of the command, on the cases that people wait for."""

from pathlib import Path

import jaxccsi as cs
from benchmarks.report import header, row
from benchmarks.runs import command, verdict
from benchmarks.volumes import SCENES


def first_runs(folder: Path, data: Path, chosen: slice) -> None:
    def noisy(name: str, **options: object) -> Path:
        path = folder / Path(name).with_suffix(".nc").name
        cs.write(cs.add_noise(cs.read(data / name, **options), 30, seed=5), path, overwrite=True)
        return path

    twin = data / "fresnel/FoamTwinDielTM.exp", "--frequencies", "7-10GHz"
    austria = noisy("exact/austria_case2_te.csv"), "--domain=-1.2,1.2,-1.2,1.2m"
    cases = [
        ("FoamTwinDielTM", cs.Phantom.named("foam-twin-diel"), twin),
        ("rectTE_8f", None, tuple(data.glob("fresnel/rectTE_8f.*"))),
        ("austria2-te", cs.Phantom.named("austria2"), austria),
        *(
            (name, scene, [noisy(f"exact3d/{name}.csv", background=scene.background)])
            for name, scene in SCENES.items()
        ),
    ]
    header("Case", "Cells", "Error", "Verdict", "Yardsticks", "GB")
    for name, truth, arguments in cases[chosen]:
        result, *costs = command(folder, f"first-{name}", "invert", *arguments)
        error = f"{result.error(truth):.2f}" if truth else ""
        row(name, " × ".join(map(str, result.grid.shape)), error, verdict(result), *costs)
