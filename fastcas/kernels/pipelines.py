"""Numba pipelines that shorten the first compile.

Numba optimises every function twice and generates its machine code, and does it all again inside
each caller, so nested helpers are compiled many times over. These pipelines override private hooks
of its code library. Should the hooks go, the ordinary pipeline is used, and only compile time
changes.
"""

from typing import Any

from numba.core import codegen, compiler

_HOOKS = (
    "_optimize_functions",
    "_optimize_final_module",
    "_finalize_final_module",
    "_finalize_dynamic_globals",
)
_HOOKED = all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS) and hasattr(
    codegen.JITCPUCodegen, "_pass_builder"
)


class _WithoutEnvironment:
    """A code generator that does not look for the globals of code that was never generated."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: only Python objects need an environment."""


class _LightlyOptimised(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager(opt=1, loop_vectorize=False)
        manager.run(self._final_module, builder)


class _Unfinished(_LightlyOptimised):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        """Leave it to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class LinkOnly(compiler.Compiler):
    """For a function that only kernels call: stop at LLVM IR, and leave the rest to them."""

    library: Any = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        if _HOOKED:
            self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)


class Light(LinkOnly):
    """For a kernel whose hot loops are on lanes, and so need nothing of the auto-vectoriser."""

    library = _LightlyOptimised
