"""Numba pipelines that shorten the first compile.

Numba optimises every function twice and generates its machine code, and does it all again inside
each caller, so nested helpers are compiled many times over. These pipelines override private hooks
of its code library. Should the hooks go or change, Numba's own steps are used, and only compile
time changes.
"""

from typing import Any

from fastcas.simd.hooks import Compiler, codegen, unsupported

_LIBRARY: Any = getattr(codegen, "JITCodeLibrary", object)
_HOOKS = (
    "_optimize_functions",
    "_optimize_final_module",
    "_finalize_final_module",
    "_finalize_dynamic_globals",
    "enable_object_caching",
)
_HOOKED = all(hasattr(_LIBRARY, hook) for hook in _HOOKS) and hasattr(
    getattr(codegen, "JITCPUCodegen", None), "_pass_builder"
)
# What calling a private hook raises once it has changed. Errors in a kernel are Numba's own types.
_CHANGED = (AttributeError, TypeError)


class _WithoutEnvironment:
    """A code generator that does not look for the globals of code that was never generated."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def set_env(self, name: str, environment: Any) -> None:
        """Do nothing: only Python objects need an environment."""


class _LightlyOptimised(_LIBRARY):
    def _optimize_functions(self, module: Any) -> None:
        try:
            module.data_layout = self._codegen._data_layout
        except _CHANGED:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        try:
            manager, builder = self._codegen._module_pass_manager(opt=1, loop_vectorize=False)
            manager.run(self._final_module, builder)
        except _CHANGED:
            super()._optimize_final_module()


class _Unfinished(_LightlyOptimised):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironment(self._codegen)

    def _optimize_final_module(self) -> None:
        """Leave it to the caller."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class LinkOnly(Compiler):
    """For a function that only kernels call: stop at LLVM IR, and leave the rest to them."""

    library: Any = _Unfinished

    def compile_extra(self, function: Any) -> Any:
        try:
            if _HOOKED:
                generator = self.state.targetctx.codegen()
                self.state.library = self.library(generator, function.__qualname__)
                self.state.library.enable_object_caching()
            return super().compile_extra(function)
        except _CHANGED as error:
            if not str(function.__module__).startswith("fastcas."):
                raise
            raise unsupported(repr(error)) from error


class Light(LinkOnly):
    """For a kernel whose hot loops are on lanes, and so need nothing of the auto-vectoriser."""

    library = _LightlyOptimised
