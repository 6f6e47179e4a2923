import os
from pathlib import Path

import pytest
from hypothesis import settings

# Each worker of pytest-xdist has one core.
IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ
if IS_WORKER:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


class Resume:
    """Notes each test that passes in a file, and skips those that the file lists."""

    def __init__(self, path):
        self.path = path
        self.passed = set(path.read_text(encoding="utf-8").splitlines()) if path.exists() else set()

    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.nodeid in self.passed:
                item.add_marker(pytest.mark.skip(reason="passed in an earlier run"))

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed and not IS_WORKER:
            with self.path.open("a", encoding="utf-8") as file:
                print(report.nodeid, file=file)


def pytest_addoption(parser):
    parser.addoption("--resume", metavar="FILE", help="skip the tests listed in FILE, and add those that pass")


def pytest_configure(config):
    if path := config.getoption("resume"):
        config.pluginmanager.register(Resume(Path(path)))
