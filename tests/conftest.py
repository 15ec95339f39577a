import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from tests import shape_checks

# Half of the tests' time would go to compiling. JAX 0.10's older emitters need a third of that.
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLD_EMITTERS)
gc.set_threshold(100_000)
shape_checks.install()

import jaxccsi as cs  # noqa: E402
from jaxccsi.cli import main  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
collect_ignore = ["forward/on_four_devices.py", "forward/in_two_processes.py"]


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Workers and subprocesses of one test run compile each program once."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", str(base / "compiled"))
    for name, value in (
        ("compilation_cache_dir", folder),
        ("persistent_cache_min_compile_time_secs", 0.1),
    ):
        jax.config.update(f"jax_{name}", value)
        os.environ[f"JAX_{name.upper()}"] = str(value)


@pytest.fixture(autouse=True)
def room_for_programs(request):
    """Each compiled kernel takes memory maps, and Linux allows a process 65 530 of those."""
    maps = Path("/proc/self/maps")
    is_counted = request.node.get_closest_marker("long") and maps.exists()
    if is_counted and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference_data():
    folder = Path(os.environ.get("JAXCCSI_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data are not redistributed; set JAXCCSI_DATA to their folder")
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command line in this process and a scratch folder; gives (status, all output)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def start(tmp_path):
    """Start Python in a process of its own, which ends with the test."""
    started = []

    def run(*arguments, **environment):
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        started.append(process)
        return process

    yield run
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture(scope="session")
def problem():
    from tests import rod

    return cs.Problem.from_measurements(rod.data(), rod.GRID)
