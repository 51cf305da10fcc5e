"""Free cores. The bindings, the launchers' variables and the cgroups are simulated."""

import platform
from types import SimpleNamespace

import pytest

from dolfinx_aa import machine
from dolfinx_aa.collective import Collective

pytestmark = pytest.mark.serial
EIGHT = set(range(8))


@pytest.fixture
def free_cores(monkeypatch, tmp_path):
    for name in machine._LOCAL_SIZES:
        monkeypatch.delenv(name, raising=False)

    def count(*bindings):
        monkeypatch.setattr(machine, "_allowed_cores", lambda: bindings[0])
        places = [*((platform.node(), cores) for cores in bindings), ("another node", EIGHT)]
        comm = SimpleNamespace(size=len(places), rank=0, allgather=lambda _: places)
        return machine.free_cores(Collective(comm), tmp_path)

    return count


def test_only_ranks_that_may_run_on_the_same_cores_take_them(free_cores):
    assert free_cores(EIGHT, EIGHT, EIGHT) == 5
    assert free_cores({0}, {1}) == 0
    sockets = {0, 1, 2, 3}, {4, 5, 6, 7}
    assert free_cores(*sockets, *sockets) == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [("OMPI_COMM_WORLD_LOCAL_SIZE", "6"), ("SLURM_STEP_TASKS_PER_NODE", "6(x2),5")],
)
def test_the_other_members_of_an_ensemble_count(free_cores, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert free_cores(EIGHT) == 2


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 1),
        ("0::/", {"cpu.max": "50000 100000"}, 0),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 7),
    ],
)
def test_a_quota_limits_them(free_cores, tmp_path, group, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_cores(EIGHT) == expected
