"""The time and the peak memory of whole processes, for speed.py."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Job:
    """Input files, commands to run in their folder one after another, and how to read the result there."""

    label: str
    files: Mapping[str, str]
    commands: Sequence[Sequence[str]]
    result: Callable[[Path], dict[str, float]]
    environment: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Timing:
    seconds: float
    gigabytes: float
    """The peaks of all its processes, added up."""
    result: dict[str, float]


def _watch(process: psutil.Process, peaks: dict[int, int], finished: threading.Event) -> None:
    while not finished.wait(0.25):
        with suppress(psutil.Error, OSError, IndexError):
            for member in (process, *process.children(recursive=True)):
                peaks[member.pid] = int(Path(f"/proc/{member.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def _run(job: Job, command: Sequence[str], folder: Path) -> tuple[float, float]:
    peaks: dict[int, int] = {}
    with (folder / "log").open("a") as log:
        started, finished, environment = time.perf_counter(), threading.Event(), {**os.environ, **job.environment}
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        threading.Thread(target=_watch, args=(psutil.Process(process.pid), peaks, finished)).start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        finished.set()
    if status:
        sys.exit(f"{job.label} failed:\n{(folder / 'log').read_text()[-2000:]}")
    # A child inherits this script's own peak, so only a higher one is its own.
    own = usage.ru_maxrss if usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss else 0
    return seconds, 1024e-9 * max(sum(peaks.values()), own)


def _once(job: Job) -> Timing:
    with tempfile.TemporaryDirectory() as name:
        for file, text in job.files.items():
            (Path(name) / file).write_text(text)
        seconds, gigabytes = zip(*(_run(job, command, Path(name)) for command in job.commands), strict=True)
        return Timing(sum(seconds), max(gigabytes), job.result(Path(name)))


def measure(*jobs: Job, repeats: int) -> list[Timing]:
    """Medians. The jobs take turns, so that a drift of the machine's speed meets them alike."""
    timings = []
    for job, runs in zip(jobs, zip(*[[_once(job) for job in jobs] for _ in range(repeats)], strict=True), strict=True):
        timing = Timing(statistics.median(r.seconds for r in runs), max(r.gigabytes for r in runs), runs[-1].result)
        values = ", ".join(f"{name} {value:.10g}" for name, value in timing.result.items()) or "stopped unfinished"
        print(f"  {job.label:44}{timing.seconds:8.2f} s{timing.gigabytes:7.2f} GB  {values}", flush=True)
        timings.append(timing)
    return timings
