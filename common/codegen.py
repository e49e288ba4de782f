"""From a kernel to machine code, and from machine code to a function that Python can call.

Left to itself, Numba optimises each function, wraps it for Python and generates its machine code,
and then does all that again inside every caller. Here a callee is only translated to LLVM's
language, and the rest is done once, for the kernel that Python calls.
"""

import functools
import gc
import pickle
import sys
from importlib import import_module
from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba import _dynfunc, types  # type: ignore[attr-defined]
from numba.core import cgutils, codegen, compiler, pythonapi
from numba.core.environment import Environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

# Each compiler pass spells out its arguments' types, and a record's can run to pages.
types.Record.__repr__ = functools.cache(types.Record.__repr__)  # type: ignore[method-assign]


def _unbox_record(record_type: Any, value: Any, c: Any) -> Any:
    """Numba's own also asks NumPy to spell out the record's format, which takes 15 us a call."""
    buffer, flags = c.pyapi.alloca_buffer(), ir.IntType(32)(0)
    kind = ir.FunctionType(flags.type, [value.type, buffer.type, flags.type])
    get = cgutils.get_or_insert_function(c.builder.module, kind, "PyObject_GetBuffer")
    failed = cgutils.is_not_null(c.builder, c.builder.call(get, [value, buffer, flags]))
    address = c.context.get_value_type(record_type).as_pointer()  # the buffer's first field
    record = c.builder.load(c.builder.bitcast(buffer, address))
    return pythonapi.NativeValue(record, failed, lambda: c.pyapi.release_buffer(buffer))


def unbox_records_quickly() -> None:
    import_module("numba.core.boxing")  # it registers Numba's own, which must come first
    vars(pythonapi)["_unboxers"].functions[types.Record] = _unbox_record


class _Translation(codegen.CPUCodeLibrary):
    """One function in LLVM's language: tidied, but neither optimised nor loaded."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self.codegen._pass_builder())

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """The function, and one copy of each function that it calls, however indirectly."""
        module, ours = self._final_module.clone(), [self]
        numbas: dict[Any, None] = {}
        for library in ours:
            for callee in library._linking_libraries:
                if not isinstance(callee, _Translation):
                    numbas[callee] = None
                elif callee not in ours:
                    ours.append(callee)
                    module.link_in(callee._final_module, preserve=True)
        for library in numbas:  # last, since LLVM takes from these only what is called so far
            module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"  # a caller may get it from several callees
        return module


def _translate(function: Any, args: Any, options: dict[str, Any], wrapped: bool) -> Any:
    flags: Any = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, options)
    flags.no_compile, flags.no_cfunc_wrapper, flags.no_cpython_wrapper = True, True, not wrapped
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _Translation(target.codegen(), function.__qualname__)
    usual = gc.get_threshold()
    gc.set_threshold(500_000)  # at the usual 700 objects, a tenth of the time goes to collecting
    try:
        return compiler.compile_extra(typing, target, function, args, None, flags, {}, library)
    finally:
        gc.set_threshold(*usual)


def compile_callee(function: Any, args: Any, options: dict[str, Any]) -> Any:
    """Let compiled code call `function` with these argument types. Return its signature."""
    result = _translate(function, args, options, wrapped=False)
    cpu_target.target_context.insert_user_function(function, result.fndesc, [result.library])
    return result.signature


def compile_kernel(function: Any, args: Any, options: dict[str, Any], name: str) -> bytes:
    """An object file that exports `name`, and the Python constants that its code refers to."""
    result = _translate(function, args, options, wrapped=True)
    module = result.library._get_module_for_linking()
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name == result.fndesc.llvm_cpython_wrapper_name:
            symbol.name, symbol.linkage = name, "external"
        elif symbol.name == result.fndesc.env_name:
            symbol.name = f"{name}.constants"
        elif not symbol.is_declaration:
            symbol.linkage = "internal"  # another kernel's callee may have the same name
    module.verify()
    passes, builder = result.codegen._module_pass_manager()
    passes.run(module, builder)
    if any(each.name.startswith("numba.dynamic.globals") for each in module.global_variables):
        raise TypeError(f"{function.__name__} holds an address, which another process cannot use")
    return pickle.dumps((result.codegen._tm.emit_object(module), list(result.environment.consts)))


def load(function: Any, code: bytes, name: str) -> Any:
    """The entry point of what `compile_kernel` made."""
    target = cpu_target.target_context
    machine_code, constants = pickle.loads(code)
    if b"NRT_" in machine_code:  # it calls Numba's allocator
        rtsys.initialize(target)
    engine = target.codegen()._engine
    engine._ee.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    environment = Environment(function.__globals__)
    environment.consts.extend(constants)
    target.codegen().set_env(f"{name}.constants", environment)
    module, address = sys.modules[__name__], engine.get_function_address(name)
    return _dynfunc.make_function(module, function.__name__, "", address, environment, ())
