"""Share a run of the whole suite among the processors.

Naming tests, -k, -m, -s, --lf, --sw, --pdb, -n0 or -p no:xdist keeps a run in one process.
"""

import os

import pytest

ONE_PROCESS = ("file_or_dir", "keyword", "markexpr", "lf", "stepwise", "usepdb", "collectonly")
THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    option = config.option
    if config.pluginmanager.hasplugin("xdist") and not hasattr(config, "workerinput"):
        chosen = option.capture == "no" or any(getattr(option, name, None) for name in ONE_PROCESS)
        if option.numprocesses is None and not chosen:
            option.numprocesses, option.maxprocesses = "auto", option.maxprocesses or 8
        if option.numprocesses:
            os.environ.update(dict.fromkeys(THREADS, "1"))  # read by each worker as it starts
            if option.dist == "no":
                option.dist = "loadfile"  # so that a module's fixtures are made once
    return (yield)
