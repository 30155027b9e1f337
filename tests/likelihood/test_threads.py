import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ccox import CcoxError, ccox
from ccox.core.threads import blas_threads
from ccox.likelihood import cox
from tests.support import RIGHT, trial


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to limit")
        yield


def test_a_long_fit_runs_on_one_thread_and_restores_the_setting(monkeypatch):
    seen, evaluate, data = set(), cox.evaluate, trial(0, 6000)
    monkeypatch.setattr(cox, "evaluate", lambda *args: seen.update(threads()) or evaluate(*args))
    ccox(RIGHT, data)
    with pytest.raises(CcoxError, match="collinear"):
        ccox(f"{RIGHT} + I(2 * x)", data)
    assert (seen, threads()) == ({1}, {2})


def test_wide_designs_keep_their_threads():
    with blas_threads(10**6, 100):
        assert threads() == {2}


def test_overlapping_fits_leave_the_setting_as_it_was():
    first, second = blas_threads(10**6), blas_threads(10**6)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert threads() == {1}
    assert threads() == {2}
