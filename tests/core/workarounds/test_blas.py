import threadpoolctl

from jaxvol.core.workarounds import blas


def test_the_limit_holds_until_the_last_of_overlapping_blocks_ends():
    def threads():
        return {library["num_threads"] for library in blas._libraries().select(user_api="blas").info()}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first, second = blas.one_blas_thread(), blas.one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
