"""Our changes to the way that numba compiles a kernel.

All of this leans on numba's internals, to be checked when its pin moves:

- `CompilerBase.state`, `DefaultPassBuilder` and the list `passes.passes`, to add and replace passes
- `NopythonTypeInference`, `state.typemap`, `NativeLowering.lowering_class`, `Lower.setup_function`
- `JITCodeLibrary`'s `_optimize_functions`, `_optimize_final_module`, `_finalize_final_module`,
  `_final_module` and `_finalized`, and its codegen's `_tm`, `_data_layout` and `set_env`
- llvmlite's `create_pass_builder` and `create_pipeline_tuning_options`
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonTypeInference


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


class _AlignedLower(Lower):  # type: ignore[misc]
    """Lanes that find no register go to the stack, where they should not straddle cache lines."""

    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        self.function.attributes.alignstack = 64
        self.function.attributes.add("nounwind")  # llvmlite would not write the alignment alone


@register_pass(mutates_CFG=True, analysis_only=False)
class _AlignedLowering(NativeLowering):  # type: ignore[misc]
    _name = "streamfe_aligned_lowering"
    lowering_class = _AlignedLower


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """LLVM optimises a kernel once, when all that it calls has been joined to it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        tuning.loop_unrolling = False  # it takes long, and leaves lanes short of registers
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Unfinished(_Library):
    @property
    def codegen(self) -> Any:
        """numba asks for it only to write to a variable in the machine code."""
        return SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class EntryCompiler(CompilerBase):  # type: ignore[misc]
    """For a kernel that is called from Python, or through its address."""

    library_class = _Library

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        passes = DefaultPassBuilder.define_nopython_pipeline(state)
        passes.add_pass_after(_CheckAssignments, NopythonTypeInference)
        passes.passes = [
            (_AlignedLowering if step is NativeLowering else step, title)
            for step, title in passes.passes
        ]
        passes.finalize()
        return [passes]


class InlineCompiler(EntryCompiler):
    """For a kernel that other kernels call.

    It is optimised as a part of its caller, and needs no machine code of its own. Making that for
    every level of calls would be a third of the time that compiling takes.
    """

    library_class = _Unfinished
