"""A Numba pipeline for functions that only other kernels call.

Numba optimises every function and generates its machine code, and does both again inside each
caller, so nested helpers are compiled many times over. This pipeline stops at LLVM IR and leaves the
rest to the outermost kernel, which halves the first compile. It overrides private hooks of Numba's
code library. Should they go, the ordinary pipeline is used, and only compile time changes.
"""

from typing import Any

from numba.core import codegen, compiler

_HOOKS = (
    "_optimize_functions",
    "_optimize_final_module",
    "_finalize_final_module",
    "_finalize_dynamic_globals",
)


class _WithoutEnvironment:
    """A code generator that does not look for the globals of code that was never generated."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: only Python objects need an environment."""


class _Library(codegen.JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Leave it to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class LinkOnly(compiler.Compiler):
    """The `pipeline_class` of a function that cannot be called from Python."""

    def compile_extra(self, function: Any) -> Any:
        if all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS):
            self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
