"""Numba's compiler, cut down to what kernels need, since a first fit waits for some 200 of them.

Numba rewrites array expressions and inlines closures, which no kernel has. It then optimises each
function three times, and makes machine code of it even if it is only ever inlined.
"""

from types import FunctionType
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import Signature

# How hard LLVM works on a kernel.
INLINED, FULL = 1, 3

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
    level = FULL

    def add_ir_module(self, module: ir.Module) -> None:
        _count_plainly(module, "NRT_incref", 1)
        _count_plainly(module, "NRT_decref", -1)
        super().add_ir_module(module)

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager(opt=self.level)
        passes.run(self._final_module, builder)


class _InlinedLibrary(_Library):
    level = INLINED

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[PassManager]:
        kind = _InlinedLibrary if self.state.flags.forceinline else _Library
        self.state.library = kind(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [each for each in manager.passes if each[0] not in _UNNEEDED]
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
