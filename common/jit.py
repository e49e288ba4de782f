"""The two decorators for compiled code.

A kernel that Python calls is one piece of machine code with all its callees inside. `codegen.py`
makes that piece, and `cache.py` keeps it on disk.
"""

import functools
import inspect
import os
import signal
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

from numba import types
from numba.core import event, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.np import numpy_support

from ulna.common import cache, codegen, spatial
from ulna.common.cache import cache_folder as cache_folder

F = TypeVar("F", bound=Callable[..., Any])

# One record of a structured dtype. Compiled code reads its fields as attributes.
Record = Any

# Division by zero gives inf or nan, which the driver catches; an exception would end the tick.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "forceinline": False}

# Numba would convert a structured dtype, field by field, each time that it meets one.
numpy_support.from_struct_dtype = functools.cache(numpy_support.from_struct_dtype)


def _as_callee(function: Any, options: dict[str, Any]) -> Any:
    """The type that `function` has in compiled code, where a call to it links in its LLVM code."""
    signatures = {}

    class Call(typing.templates.AbstractTemplate):
        key = staticmethod(function)

        def generic(self, args: Any, keywords: Any) -> Any:
            parameters = inspect.signature(function)
            # A constant argument gets its plain type, or each value would be compiled on its own.
            args = typing.fold_arguments(
                parameters, args, keywords, lambda *each: types.unliteral(each[2]),
                lambda *each: types.Omitted(each[2]), None,
            )  # fmt: skip
            if args not in signatures:
                with event.trigger_event("ulna:compile", data=function):
                    signatures[args] = codegen.compile_callee(function, args, options)
            return signatures[args].replace(pysig=parameters)

    return types.Function(Call)


class Kernel(CPUDispatcher):
    """Numba picks the machine code that fits the arguments, and calls `compile` if none does."""

    overloads: Any  # by argument types
    add_overload: Any

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return _as_callee(self.py_func, self.targetoptions)

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions. Compiling does so itself."""

    @global_compiler_lock
    def compile(self, sig: Any) -> Any:
        """The entry point for these argument types. It does not check its arguments."""
        if (args := tuple(sig)) not in self.overloads:
            function, options = self.py_func, self.targetoptions
            name = cache.name_for(function, args, options, codegen.compile_kernel)
            if not (code := cache.read(name)):
                codegen.unbox_records_quickly()
                with event.trigger_event("ulna:compile", data=function):
                    code = codegen.compile_kernel(function, args, options, name)
                if function.__module__.startswith("ulna."):
                    cache.write(name, code)
            entry, signature = codegen.load(function, code, name), typing.signature(None, *args)
            self.add_overload(
                SimpleNamespace(entry_point=entry, signature=signature, objectmode=False)
            )
        return self.overloads[args].entry_point


def kernel(function: Any = None, *, allocates: bool = False, **options: Any) -> Any:
    """Compile a function that Python or other kernels call, and cache it on disk.

    Unless `allocates` is set, Numba's allocator is left out: code that would allocate in a tick
    does not compile. That rules out array expressions and `a[:] = b`; write the loop.
    """
    options = {**_OPTIONS, "_nrt": allocates, **options}
    decorate = functools.partial(Kernel, targetoptions=options)
    return decorate(function) if function else decorate


def inline(function: F) -> F:
    """Mark a small function that kernels call. From Python it runs as ordinary Python."""
    options = vars(function)["targetoptions"] = {**_OPTIONS, "forceinline": True}
    cpu_target.typing_context.insert_global(function, _as_callee(function, options))
    return function


for _, _function in inspect.getmembers(spatial, inspect.isfunction):
    inline(_function)


class _SecondProcess(event.Listener):
    """Forks when the first kernel has to be compiled. The child does `jobs`, last to first."""

    def __init__(self, jobs: list[Callable[[], None]]) -> None:
        self.jobs, self.parent = jobs, os.getpid()
        self.child: int | None = None

    def on_start(self, _: Any) -> None:
        if self.child is None and len(os.sched_getaffinity(0)) > 1:
            with warnings.catch_warnings(action="ignore"):  # it touches none of our threads
                self.child = os.fork()
            if self.child == 0:
                try:
                    for job in reversed(self.jobs):
                        job()
                finally:
                    os._exit(0)  # the parent does whatever is left, and reports any error

    def on_end(self, _: Any) -> None:
        if self.child == 0 and os.getppid() != self.parent:
            os._exit(0)


def warm_in_parallel(jobs: list[Callable[[], None]]) -> None:
    """Call functions that load kernels. If any must be compiled, a second core fills the cache."""
    with event.install_listener("ulna:compile", second := _SecondProcess(list(jobs))):
        try:
            while second.jobs:
                second.jobs.pop(0)()
        finally:
            if second.child:
                os.kill(second.child, signal.SIGKILL)
                os.waitpid(second.child, 0)
