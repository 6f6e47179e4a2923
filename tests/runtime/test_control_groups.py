"""The memory limits of batch systems and containers, from files laid out as the kernel does."""

import pytest

from pbcscf.runtime.control_groups import core_quotas, group_limits

UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "files", "least"),
    [
        ("0::/slurm/job_1/step_0", {"slurm/job_1/memory.max": 4000, "slurm/job_1/step_0/memory.max": "max"}, 4000),
        ("0::/", {"memory.max": 2000}, 2000),
        (
            "9:cpuset:/slurm/job_1\n4:memory:/slurm/job_1/step_0\n0::/user.slice",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/slurm/job_1/memory.limit_in_bytes": 3000,
                "memory/slurm/job_1/step_0/memory.limit_in_bytes": UNLIMITED,
                "memory/slurm/job_2/memory.limit_in_bytes": 10,
            },
            3000,
        ),
        ("4:hugetlb,memory:/docker/a:b", {"hugetlb,memory/memory.limit_in_bytes": 1000}, 1000),
        ("0::/user.slice", {"user.slice/memory.max": "max"}, None),
    ],
    ids=["version 2", "version 2 in a container", "version 1", "version 1 in a container", "no limit"],
)
def test_the_least_limit_of_the_group_and_those_above_it(tmp_path, groups, files, least):
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(group_limits(tmp_path), default=None) == least


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/job", {"job/cpu.max": "150000 100000", "cpu.max": "max 100000"}, [2]),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "400000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, [4]),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_quota_of_time_counts_as_so_many_cores(tmp_path, groups, files, cores):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert core_quotas(tmp_path) == cores
