"""The number of BLAS threads during a solve."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_pools = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[object]:
    """Return a context with one BLAS thread: more only spin on matrices this small."""
    return _pools().limit(limits=1, user_api="blas")
