"""Installed outside the checkout, the product runs the README's main job."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from cases import ROOT, STRUCTURES

MAIN_JOB = "run Si.cif --xc lda --basis gth-dzvp --kmesh 8 8 8 --response alpha --json si.json"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_from_an_installation(source, tmp_path):
    def call(*command):
        subprocess.run([str(word) for word in command], cwd=tmp_path, check=True, env=environment)

    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    call(sys.executable, "-m", "venv", "venv")
    pip, target = tmp_path / "venv/bin/pip", f"git+{ROOT.resolve().as_uri()}"
    if source == "wheel":
        call(pip, "wheel", "--quiet", "--no-deps", target)
        (target,) = tmp_path.glob("pbcscf-*.whl")
    call(pip, "install", "--quiet", "--no-compile", target)
    shutil.copy(STRUCTURES / "Si.cif", tmp_path)
    call(tmp_path / "venv/bin/pbcscf", *MAIN_JOB.split())
    epsilon = json.loads((tmp_path / "si.json").read_text())["epsilon"]
    assert epsilon == pytest.approx(13.90763 * np.eye(3), rel=1e-5, abs=1e-8)
