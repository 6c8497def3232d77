"""BLAS has one thread while any task runs, and its own number again afterwards."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from xr_objmap.solvers.resources import one_blas_thread


def limits():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_the_limit_holds_whichever_thread_enters_first_or_leaves_last():
    if (before := limits()) <= {1}:
        pytest.skip("BLAS has one thread anyway")
    with one_blas_thread():
        assert limits() == {1}
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for a, b in ((first, second), (second, first)):
            early, late = one_blas_thread(), one_blas_thread()
            a.submit(early.__enter__).result()
            assert a.submit(limits).result() == {1}
            b.submit(late.__enter__).result()
            a.submit(early.__exit__, None, None, None).result()
            assert b.submit(limits).result() == {1}
            b.submit(late.__exit__, None, None, None).result()
            assert limits() == before
