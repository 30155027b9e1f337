"""Time fitters against each other, each in its own process, taking turns."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from tables import formula, make_table

HERE = Path(__file__).parent
R = "R coxph"
MODULES = {"survival (Rust)": "survival", "lifelines": "lifelines", "scikit-survival": "sksurv"}


def installed(name):
    if name == R:
        return shutil.which("Rscript") is not None
    return name not in MODULES or importlib.util.find_spec(MODULES[name]) is not None


class Contender:
    def __init__(self, command):
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        if self.process.stdout.readline() != "ready\n":
            raise RuntimeError(f"{command} did not start")

    @classmethod
    def in_python(cls, name, rows, columns=10, shape="plain"):
        return cls([sys.executable, HERE / "contender.py", name, str(rows), str(columns), shape])

    @classmethod
    def in_r(cls, table, text, ties="breslow"):
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(f"{folder}/table.csv", index=False)
            return cls(["Rscript", HERE / "contender.R", f"{folder}/table.csv", text, ties])

    def time(self, calls=1):
        """Milliseconds a call."""
        print(calls, file=self.process.stdin, flush=True)
        return 1000 * float(self.process.stdout.readline())

    def peak(self):
        """Megabytes of resident memory that one call adds at its peak. Linux only."""
        status = Path(f"/proc/{self.process.pid}/status")
        if not status.exists():
            return np.nan

        def read(field):
            return int(status.read_text().partition(field)[2].split()[0]) * 1024 / 1e6

        status.with_name("clear_refs").write_text("5")
        before = read("VmRSS:")
        self.time()
        return read("VmHWM:") - before

    def stop(self):
        self.process.communicate()


def enter(name, rows, columns=10, shape="plain"):
    if name != R:
        return Contender.in_python(name, rows, columns, shape)
    table = make_table(rows, columns, shape)
    return Contender.in_r(
        table, formula(table, censored=False), "efron" if shape == "efron" else "breslow"
    )


def race(contenders, rounds):
    """Each one's median milliseconds, and the peak megabytes of its first call."""
    peaks = {name: contender.peak() for name, contender in contenders.items()}
    # A quick fit is repeated within its turn, which would otherwise time a cold processor.
    calls = {name: max(1, int(200 / contender.time())) for name, contender in contenders.items()}
    times = [[c.time(calls[name]) for name, c in contenders.items()] for _ in range(rounds)]
    for contender in contenders.values():
        contender.stop()
    return {
        name: (ms, peaks[name])
        for name, ms in zip(contenders, np.median(times, axis=0), strict=True)
    }
