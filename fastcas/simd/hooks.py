"""Numba's private names. They are imported only here, so that a change is one clear error."""

import numba


def unsupported(cause: object) -> ImportError:
    """The error for a Numba that lacks something which the kernels cannot do without."""
    return ImportError(
        f"fastcas cannot compile its kernels with Numba {numba.__version__} ({cause}): "
        "install fastcas again with pip, which then chooses a Numba that it supports"
    )


try:
    from numba.core import cgutils, codegen, event
    from numba.core.base import BaseContext
    from numba.core.ccallback import CFunc
    from numba.core.compiler import Compiler, CompileResult
    from numba.core.serialize import dumps
    from numba.core.typing.templates import AbstractTemplate, infer_global
except ImportError as error:
    raise unsupported(error) from error

__all__ = [
    "AbstractTemplate",
    "CFunc",
    "CompileResult",
    "Compiler",
    "cgutils",
    "codegen",
    "dumps",
    "event",
    "infer_global",
    "unsupported",
]

# What `lanes` and `threads` call as they generate code. `pipelines` and `cache` can do without
# the hooks that they use.
_NEEDED = {
    BaseContext: (
        "add_linking_libs",
        "call_internal_no_propagate",
        "make_array",
        "make_tuple",
        "nrt",
    ),
    cgutils: ("alloca_once_value", "do_boundscheck", "get_or_insert_function", "unpack_tuple"),
}
for _owner, _names in _NEEDED.items():
    for _name in _names:
        if not hasattr(_owner, _name):
            raise unsupported(f"{_owner.__name__} has no {_name}")
