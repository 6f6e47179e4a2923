"""The limits that a container or a batch system sets on this process."""

import math
import os
from pathlib import Path


def _group_folders(root: Path, controller: str) -> list[Path]:
    """The folders of this process's control group, and of the groups above it."""
    own, folders = root / "proc/self/cgroup", []
    for line in own.read_text().splitlines() if own.is_file() else []:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # version 2 names none
            mount = root / "sys/fs/cgroup" / controllers
            folders += [mount / folder.relative_to("/") for folder in (Path(group), *Path(group).parents)]
    return folders


def _numbers(folder: Path, *names: str) -> list[int]:
    """The integers in those of the files that exist. A word such as "max" or "-1" sets no limit."""
    words = [word for name in names if os.path.isfile(folder / name) for word in (folder / name).read_text().split()]
    return [int(word) for word in words if word.isdecimal()]


def group_limits(root: Path = Path("/")) -> list[int]:
    """The control groups' limits on the memory, in bytes."""
    folders = _group_folders(root, "memory")
    return [limit for folder in folders for limit in _numbers(folder, "memory.max", "memory.limit_in_bytes")]


def core_quotas(root: Path = Path("/")) -> list[int]:
    """The control groups' limits on the cores: the CPU time in each period over that period, rounded up."""
    times = (
        _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for folder in _group_folders(root, "cpu")
    )
    return [math.ceil(pair[0] / pair[1]) for pair in times if len(pair) == 2 and all(pair)]
