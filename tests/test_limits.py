import psutil
import pytest

from jaxccsi.core import cgroups, resources

JOB = "slurm/uid_7/job_9"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(groups, mounts, files):
        files = files | {"cgroup": groups, "mountinfo": mounts.format(tmp_path)}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.delenv(resources.LIMIT_VARIABLE, raising=False)
    return lay_out


def test_version_2_takes_the_tightest_group_above_the_process(machine):
    machine(
        f"0::/{JOB}/step_0",
        "30 23 0:26 / {}/sys rw shared:4 - cgroup2 cgroup2 rw",
        {
            f"sys/{JOB}/step_0/memory.max": "max",
            f"sys/{JOB}/memory.max": "1000000",
            f"sys/{JOB}/cpu.max": "100000 100000",
            "sys/slurm/memory.max": "5000000",
            "sys/slurm/cpu.max": "max 100000",
            "sys/other/memory.max": "10",
        },
    )
    assert (resources.memory_limit(), resources.usable_cores()) == (800_000, 1)


@pytest.mark.parametrize(("root", "folder"), [("/", JOB), (f"/{JOB}", ".")])
def test_version_1_on_a_node_and_in_a_container(machine, root, folder):
    machine(
        f"5:cpu,cpuacct:/{JOB}\n4:memory:/{JOB}\n0::/",
        f"31 23 0:27 {root} {{0}}/mem rw - cgroup cgroup rw,memory\n"
        f"32 23 0:28 {root} {{0}}/cpu rw - cgroup cgroup rw,cpu,cpuacct",
        {
            f"mem/{folder}/memory.limit_in_bytes": "2000000",
            f"cpu/{folder}/cpu.cfs_quota_us": "50000",
            f"cpu/{folder}/cpu.cfs_period_us": "100000",
        },
    )
    assert (resources.memory_limit(), resources.usable_cores()) == (1_600_000, 1)


def test_without_control_groups_the_machine_sets_the_limit(machine):
    assert resources.memory_limit() == 0.8 * psutil.virtual_memory().total
