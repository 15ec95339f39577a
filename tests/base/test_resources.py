import psutil
import pytest

from jaxccsi.base import resources

JOB = "slurm/uid_7/job_9"


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        (
            f"0::/{JOB}/step_0",
            {
                f"{JOB}/step_0/memory.max": "max",
                f"{JOB}/memory.max": 1_000_000,
                "slurm/memory.max": 5_000_000,
                "other/memory.max": 10,
            },
            1_000_000,
        ),
        (f"4:memory:/{JOB}\n0::/", {f"memory/{JOB}/memory.limit_in_bytes": 2_000_000}, 2_000_000),
        (f"4:memory:/{JOB}\n0::/", {"memory/memory.limit_in_bytes": 2_000_000}, 2_000_000),
        ("0::/", {}, psutil.virtual_memory().total),
    ],
    ids=["version 2", "version 1", "version 1 in a container", "none"],
)
def test_the_tightest_control_group_limits_the_memory(tmp_path, monkeypatch, groups, files, limit):
    for name, text in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(resources, "OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resources, "GROUPS", tmp_path)
    monkeypatch.delenv(resources.LIMIT_VARIABLE, raising=False)
    assert resources.memory_limit() == 0.8 * limit
