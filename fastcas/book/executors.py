"""Run chunks here, on a `concurrent.futures` executor, or on a Dask cluster."""

import concurrent.futures
import warnings
from collections.abc import Iterator
from typing import Any

from fastcas import _checks
from fastcas.book.chunks import Job, Result, price_chunk
from fastcas.book.planning import Group


def connect(address: str) -> Any:
    """A Dask client of the scheduler at `address`."""
    distributed = _checks.optional("distributed", "dask", "A cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address!r}: {error}") from error
    if not client.nthreads():
        warnings.warn(f"the scheduler at {address} has no workers yet: waiting", stacklevel=2)
    return client


def run(chunks: list[list[Group]], job: Job, executor: Any) -> Iterator[list[tuple[int, Result]]]:
    """Yield each chunk's results as it finishes.

    Dask runs a lost worker's chunks again by itself. Whatever an executor still fails to return is
    priced here, with a warning: the numbers are the same, and a fault of the code is raised.
    """
    left = dict(enumerate(chunks))
    if executor is not None:
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise TypeError(f"executor must be an Executor or a Dask client, got {executor!r}")
        futures, failure = {}, None
        try:
            try:
                for index, chunk in left.items():
                    futures[executor.submit(price_chunk, chunk, job)] = index
            except concurrent.futures.BrokenExecutor as error:
                failure = repr(error)
            for future in concurrent.futures.as_completed(futures):
                if future.cancelled() or future.exception():
                    failure = "cancelled" if future.cancelled() else repr(future.exception())
                else:
                    del left[futures[future]]
                    yield future.result()
        finally:
            for future in futures:
                future.cancel()
        if left:
            message = f"the executor failed on {len(left)} chunks ({failure}): pricing them here"
            warnings.warn(message, stacklevel=2)
    for chunk in left.values():
        yield price_chunk(chunk, job)
