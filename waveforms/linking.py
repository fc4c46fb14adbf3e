"""Spare helpers the compilation of their own, which nothing runs.

Numba optimises each helper and turns it into machine code, along with all that it calls, and then
does so again in each caller. Only the kernel's copy is ever used. Skipping the others takes Numba's
private methods, so it is done only with the versions that are listed here. With any other, the
first compilation is slower and the code is the same.
"""

from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler

_TRIED_VERSIONS = {(0, 68)}


class _ForLinking(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """The engine gets only the variables in which Numba keeps a function's environment."""
        self._finalize_dynamic_globals()
        self._finalized = True
        names = (each.name for each in self._get_module_for_linking().global_variables)
        lines = (f'@"{name}" = common global ptr null' for name in names if "NumbaEnv" in name)
        self._final_module = binding.parse_assembly("\n".join(lines))
        self._codegen._add_module(self._final_module)


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _ForLinking(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


HELPER_OPTIONS = (
    {"pipeline_class": _Compiler} if numba.version_info.short in _TRIED_VERSIONS else {}
)
