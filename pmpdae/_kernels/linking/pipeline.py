"""Numba's compiler, cut down to what kernels need, since a first fit waits for some 200 of them.

Numba rewrites array expressions and inlines closures, which no kernel has. It optimises every
function fully, twice, and makes machine code of it even if it is only ever inlined.
"""

import dis
from types import FunctionType
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target
from numba.core.typing import Signature

from pmpdae._kernels.linking.views import LowerWithViews

_UNNEEDED = (
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
    typed_passes.DumpParforDiagnostics,
)


def _count_plainly(module: ir.Module, name: str, change: int) -> None:
    """Define this one of Numba's functions that count references, without its atomic operation.

    That would take a sixth of a small solve. It is safe because what a solve counts belongs to
    that solve: no array or structure that a kernel made may be used by two threads at once.
    """
    function = module.globals.get(name)
    if function is None:
        return
    function.linkage = "internal"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    (owner,) = function.args
    with builder.if_then(cgutils.is_not_null(builder, owner)):
        counter = builder.bitcast(owner, cgutils.intp_t.as_pointer())
        count = builder.add(builder.load(counter), cgutils.intp_t(change))
        builder.store(count, counter)
        if change < 0:
            with cgutils.if_unlikely(builder, cgutils.is_scalar_zero(builder, count)):
                kind = function.function_type
                free = cgutils.get_or_insert_function(module, kind, "NRT_MemInfo_call_dtor")
                builder.call(free, [owner])
    builder.ret_void()


class _Library(JITCodeLibrary):
    is_hot = True  # what allocates and has no loop runs about once in a solve

    def add_ir_module(self, module: ir.Module) -> None:
        _count_plainly(module, "NRT_incref", 1)
        _count_plainly(module, "NRT_decref", -1)
        super().add_ir_module(module)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize(self, *, fully: bool) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3 if fully else 1)
        options.loop_unrolling = options.loop_interleaving = options.loop_vectorization = fully
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _optimize_final_module(self) -> None:
        self._optimize(fully=self.is_hot)


class _InlinedLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Its loops stay as they are, for a caller that may know their lengths."""
        self._optimize(fully=False)

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _loops(function: FunctionType) -> bool:
    return any(each.opname == "JUMP_BACKWARD" for each in dis.get_instructions(function))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "pmpdae_lowering"
    lowering_class = LowerWithViews


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        kind = _InlinedLibrary if self.state.flags.forceinline else _Library
        self.state.library = kind(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        self.state.library.is_hot = not self.state.flags.nrt or _loops(self.state.func_id.func)
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, name)
            for step, name in manager.passes
            if step not in _UNNEEDED
        ]
        manager.finalize()
        return [manager]


def compile_kernel(
    function: FunctionType, signature: Signature, *, allocates: bool, inline: bool, wrapped: bool
) -> CompileResult:
    """If `wrapped`, Python can call it, and it then releases the GIL."""
    options: dict[str, Any] = {
        "nopython": True,
        "nogil": wrapped,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"},
        "forceinline": inline,
        "no_cpython_wrapper": not wrapped,
        "no_cfunc_wrapper": True,
        "_nrt": allocates,
    }
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile = inline
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, signature.args, signature.return_type, flags, {}, None, _Compiler
    )
