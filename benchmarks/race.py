"""Time fitters against each other, each in its own process, taking turns."""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from tables import formula
from timing import settings

HERE = Path(__file__).parent
R, RUST = "R's `coxph`", "survival (Rust)"
MODULES = {RUST: "survival", "lifelines": "lifelines", "scikit-survival": "sksurv"}


def interpreter(name):
    """lifelines holds pandas back, so it may live in an environment of its own."""
    return (name in ("lifelines", "scikit-survival") and settings.python) or sys.executable


@cache
def installed(name):
    if name == R:
        return shutil.which("Rscript") is not None
    code = f"import importlib.util as u; exit(u.find_spec({MODULES.get(name, 'os')!r}) is None)"
    return subprocess.run([interpreter(name), "-c", code]).returncode == 0


class Contender:
    """A process that answers each line with a line: see contender.py."""

    def __init__(self, name):
        self.name = name
        script = ["Rscript", HERE / "contender.R"]
        if name != R:
            script = [interpreter(name), HERE / "contender.py", name]
        self.process = subprocess.Popen(
            [*script, "cpu" if settings.cpu else "elapsed"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def _ask(self, *words):
        print(*words, sep="\t", file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            raise RuntimeError(f"{self.name} stopped")
        return answer

    def load(self, table, ties="breslow", text=None):
        text = text or formula(table, censored=self.name.startswith("ccox"))
        with tempfile.TemporaryDirectory() as folder:
            table.to_numpy(float).T.tofile(path := Path(folder, "table"))
            self._ask(path, " ".join(table), text, ties)
        return self

    def time(self, calls=1):
        """Milliseconds a call."""
        return 1000 * float(self._ask(calls))

    def first_call(self):
        """Its milliseconds, and on Linux the megabytes of resident memory it adds at its peak."""
        status = Path(f"/proc/{self.process.pid}/status")
        if not status.exists():
            return self.time(), np.nan

        def read(field):
            return int(status.read_text().partition(field)[2].split()[0]) * 1024 / 1e6

        status.with_name("clear_refs").write_text("5")
        before = read("VmRSS:")
        return self.time(), read("VmHWM:") - before

    def stop(self):
        self.process.communicate()


def race(contenders, rounds):
    """Each one's median milliseconds, and the peak megabytes of its first call."""
    first = {name: contender.first_call() for name, contender in contenders.items()}
    # A quick fit is repeated within its turn, which would otherwise time a cold processor.
    calls = {name: max(1, int(100 / max(ms, 1))) for name, (ms, _) in first.items()}
    times = [[c.time(calls[name]) for name, c in contenders.items()] for _ in range(rounds)]
    return {
        name: (ms, first[name][1])
        for name, ms in zip(contenders, np.median(times, axis=0), strict=True)
    }
