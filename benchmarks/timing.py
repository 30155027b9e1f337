"""What the speed scripts share: the clock, the command line, and the printing of tables."""

import argparse
import cProfile
import gc
import os
import platform
import pstats
import re
import time
import tracemalloc
import warnings
from importlib.metadata import version
from pathlib import Path

import numpy as np
from tabulate import tabulate

ROOT = Path(__file__).resolve().parent.parent
TABLE = re.compile(r"(?:^\|.*\n)+", re.M)
settings = argparse.Namespace(cpu=False, write=False)


def start(description, parts, **options):
    """Read the command line, and name what is being measured. Gives the parts asked for."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"some of: {' '.join(parts)}")
    parser.add_argument("--cpu", action="store_true", help="time the processor, not the clock")
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    for name, text in options.items():
        parser.add_argument(f"--{name}", help=text)
    parser.parse_args(namespace=settings)
    if unknown := set(settings.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore")
    libraries = [version(name) for name in ("numpy", "scipy", "pandas")]
    clock = "processor time" if settings.cpu else "elapsed time"
    show(
        [[platform.python_version(), *libraries, os.cpu_count(), clock]],
        ["Python", "numpy", "scipy", "pandas", "Cores", "Measured"],
    )
    return settings.parts or list(parts)


def now():
    """Seconds. Processor time takes in that of child processes, once they have ended."""
    if not settings.cpu:
        return time.perf_counter()
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def seconds(call, times=1):
    started = now()
    for _ in range(times):
        call()
    return (now() - started) / times


def in_turns(calls, budget=1.5):
    """Each call's median seconds. They take turns for about `budget` seconds, or at least once."""
    gc.collect()
    first = [seconds(call) for call in calls]
    if sum(first) > budget:
        return first
    # A quick call is repeated within its turn, which would otherwise time a cold processor.
    repeats = [max(1, int(0.03 / max(taken, 1e-5))) for taken in first]
    rounds = int(np.clip(budget / np.dot(first, repeats), 2, 25))
    taken = [list(map(seconds, calls, repeats)) for _ in range(rounds)]
    return np.median(taken, axis=0)


def megabytes(call):
    """The most that a call has allocated at once. Resident memory would miss reused pages."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def figure(value):
    """About three digits."""
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def show(rows, header):
    publish(tabulate(rows, header, "github", disable_numparse=True) + "\n")


def publish(text):
    """Print tables. With --write, each also replaces the one in the docs with its heading."""
    print(text.rstrip(), end="\n\n", flush=True)
    for table in TABLE.findall(text) if settings.write else ():
        for page in (ROOT / "docs").glob("*.md"):
            old = page.read_text("utf-8")
            if found := [t for t in TABLE.findall(old) if _heading(t) == _heading(table)]:
                page.write_text(old.replace(found[0], _compact(table)), "utf-8")
                break
        else:
            print("No page in docs/ has a table with that heading.\n")


def _heading(table):
    return [cell.strip() for cell in table.partition("\n")[0].split("|")]


def _compact(table):
    return re.sub(r":?-{3,}:?", "---", re.sub(r" {2,}", " ", table))


def profile(label, call, lines=12):
    """Print the functions in which a call spends the most time of their own."""
    profiler = cProfile.Profile(time.process_time) if settings.cpu else cProfile.Profile()
    for _ in range(int(np.clip(0.3 / seconds(lambda: profiler.runcall(call)), 0, 50))):
        profiler.runcall(call)
    stats = pstats.Stats(profiler)
    print(f"Profile of: {label}\n    own  with callees")
    ranked = sorted(stats.stats.items(), key=lambda item: -item[1][2])
    for (path, line, name), (_, _, own, whole, _) in ranked[:lines]:
        where = f" ({'/'.join(Path(path).parts[-2:])}:{line})" if line else ""
        print(f"    {own / stats.total_tt:3.0%}  {whole / stats.total_tt:4.0%}  {name}{where}")
    print(flush=True)
