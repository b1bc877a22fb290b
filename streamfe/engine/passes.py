"""Two changes to the way that numba compiles a kernel."""

from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.typed_passes import NopythonTypeInference


@register_pass(mutates_CFG=False, analysis_only=True)
class _CheckAssignments(AnalysisPass):  # type: ignore[misc]
    """numba would round a float that is assigned to an integer attribute, and say nothing."""

    _name = "streamfe_check_assignments"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.SetAttr):
                is_float = isinstance(state.typemap[statement.value.name], types.Float)
                state.typemap[statement.target.name].check_assignment(statement.attr, is_float)
        return False


class EntryCompiler(CompilerBase):  # type: ignore[misc]
    """For a kernel that is called from Python, or through its address."""

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(_CheckAssignments, NopythonTypeInference)
        passes.finalize()
        return [passes]


class _Unfinished(JITCodeLibrary):  # type: ignore[misc]
    @property
    def codegen(self) -> Any:
        """numba asks for it only to write to a variable in the machine code."""
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class InlineCompiler(EntryCompiler):
    """For a kernel that other kernels call.

    It is optimised as a part of its caller, and needs no machine code of its own. Making that for
    every level of calls would be a third of the time that compiling takes.
    """

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = _Unfinished(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()
