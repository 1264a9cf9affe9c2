"""Run a kernel on Numba's threads when that is safe and pays, and on this thread otherwise.

Every parallel kernel is a driver whose `prange` starts one copy of a serial worker on each thread.
The workers take numbered tasks from a shared cursor, and each task writes its own part of the
output, so the result does not depend on how many workers there are.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Below about this many floating-point operations, waking the threads costs more than it saves.
_WORTH_THREADS = 1e6

# The workqueue layer aborts if two threads enter it, so a second caller works alone.
_pool = threading.Lock()
_compiling_ahead = False


def _after_fork() -> None:
    """Keep a child off threads that its parent started: GNU OpenMP would kill it."""
    with contextlib.suppress(ValueError):  # Raised when no threads were ever started.
        numba.threading_layer()
        _pool.acquire(blocking=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@intrinsic
def next_task(_: Any, cursor: Any) -> Any:
    """Atomically return `cursor[0]` and add one to it."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(cursor)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(cursor), lower


_THUNK = ir.FunctionType(ir.IntType(64), [ir.IntType(64)])


@intrinsic
def bind(typing: Any, worker: Any, arguments: Any) -> Any:
    """Package the call `worker(*arguments)` as two addresses, good until the driver returns.

    Numba cannot pass nested tuples into a `prange` body, and optimises whatever the body calls
    three times over. Behind an address, the worker is compiled once.
    """
    inner_signature = worker.get_call_type(typing, arguments.types, {})
    compiled = worker.dispatcher.overloads[inner_signature.args]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        slot = cgutils.alloca_once_value(builder, values[1])
        thunk = ir.Function(builder.module, _THUNK, builder.module.get_unique_name("thunk"))
        thunk.linkage = "internal"
        body = ir.IRBuilder(thunk.append_basic_block())
        unpacked = cgutils.unpack_tuple(body, body.load(body.inttoptr(thunk.args[0], slot.type)))
        status, _ = context.call_internal_no_propagate(
            body, compiled.fndesc, inner_signature, unpacked
        )
        body.ret(body.zext(status.is_error, word))
        context.add_linking_libs([compiled.library])
        addresses = [builder.ptrtoint(thunk, word), builder.ptrtoint(slot, word)]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 2)(worker, arguments), lower


@intrinsic
def call(_: Any, function: Any, data: Any) -> Any:
    """Make a call that `bind` packaged. Returns 1 if it raised an exception, else 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.call(builder.inttoptr(values[0], _THUNK.as_pointer()), [values[1]])

    return types.int64(function, data), lower


@contextlib.contextmanager
def both_ways() -> Iterator[None]:
    """Make each launch compile its driver too, however small the job and however few the threads."""
    global _compiling_ahead
    _compiling_ahead = True
    try:
        yield
    finally:
        _compiling_ahead = False


def launch(driver: Any, worker: Any, operations: float, *arguments: Any) -> None:
    """Call `driver(threads, cursor, *arguments)`, or else `worker(cursor, *arguments)`.

    A driver returns how many of its workers failed. An exception cannot leave a worker thread, so
    the job is then run again on this one, to raise it.
    """
    if _compiling_ahead:
        driver.compile(tuple(map(numba.typeof, (1, np.zeros(1, np.int64), *arguments))))
    if operations >= _WORTH_THREADS and _pool.acquire(blocking=False):
        try:
            threads = numba.get_num_threads()
            if threads > 1 and not driver(threads, np.zeros(1, np.int64), *arguments):
                return
        finally:
            _pool.release()
    worker(np.zeros(1, np.int64), *arguments)
