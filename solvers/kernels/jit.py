"""Compiling with numba, and keeping the machine code in a store that the caller supplies.

numba's own `cache=True` numbers its files through a shared index, so two ranks can load each other's code, and it
misses changes in other modules. Here a kernel has one signature and one entry, named by a hash of what it was built
from, so whatever a rank finds under that name is the right code.

A kernel is a compiled function that Python calls. A helper is one that only other compiled code can call.
"""

import hashlib
import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import llvmlite
import numba
import numpy as np
from numba.extending import overload

_OPTIONS = {
    "error_model": "numpy",  # division by zero gives infinity or NaN, with no test and no exception
    "fastmath": {"contract"},  # a product and a sum may be fused, but nothing is reordered
    "no_cfunc_wrapper": True,
}
_INLINE_OPTIONS = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "_nrt": False,  # without its runtime, numba counts no references to arrays, at an atomic operation each
    **_OPTIONS,
}
_DIGEST_DIGITS = 24  # hexadecimal, so 96 bits: too many for two names to collide by chance


class Store(Protocol):
    """Keeps machine code between runs. It must forget its entries when the source of this package changes."""

    def load(self, name: str) -> bytes | None: ...

    def save(self, name: str, code: bytes) -> None: ...

    def lock(self, name: str) -> AbstractContextManager[None]:
        """Return a lock to hold while compiling, so that one process compiles and the others load.

        It only saves time: correctness does not need it.
        """
        ...


def inline(function: Callable[..., Any]) -> Any:
    """Make `function` a helper that is merged into its callers. It cannot allocate arrays."""
    return numba.njit(**_INLINE_OPTIONS)(function)


def subroutine(function: Callable[..., Any]) -> Any:
    """Make `function` a helper that is too large to repeat in each caller. It cannot allocate arrays."""
    return numba.njit(**_INLINE_OPTIONS | {"forceinline": False})(function)


def by_type(choose: Callable[[Any], Callable[[Any], Any]]) -> Any:
    """Return an inlined helper of one argument, whose code is `choose(the argument's numba type)`."""

    def helper(x: Any) -> Any:
        raise TypeError("for compiled code only")

    overload(helper, jit_options=_INLINE_OPTIONS, strict=False)(lambda x: choose(x))
    return helper


def _digest(identity: object) -> str:
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:_DIGEST_DIGITS]


def rename(function: Callable[..., Any], identity: object) -> Callable[..., Any]:
    """Add a hash of `repr(identity)` to the qualified name of `function`, and return the function.

    Each variant of a generated function or a closure needs this: its name is all that tells it apart, both in a store
    and among the symbols of a process. So `identity` must hold everything in which the variants differ.
    """
    function.__qualname__ = f"{function.__name__}_{_digest(identity)}"
    return function


class Kernel:
    """A function that is compiled for one signature, at its first call or by `compile`."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self.function = function
        self.signature = signature
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            self.compile(None)
        return self._compiled(*arguments)

    def compile(self, store: Store | None) -> None:
        """Load the machine code from `store`, or compile it and save it there. Do nothing if it is loaded already."""
        if self._compiled is not None:
            return
        dispatcher = numba.njit(**_OPTIONS)(self.function)
        if store is not None:
            try:
                processor = dispatcher.targetctx.codegen().magic_tuple()
                name = self._entry_name(processor)
                dispatcher._cache = _Entry(store, name)
                with store.lock(name):
                    dispatcher.compile(self.signature)
            except (AttributeError, ImportError, TypeError) as error:  # storing code rests on numba's private names
                warnings.warn(f"numba {numba.__version__} cannot store compiled code ({error})", stacklevel=1)
                dispatcher = numba.njit(**_OPTIONS)(self.function)
        if not dispatcher.signatures:
            dispatcher.compile(self.signature)
        dispatcher.disable_compile()
        self._compiled = dispatcher

    def _entry_name(self, processor: object) -> str:
        """Return this kernel's name in a store, which differs between processors and versions of the compiler."""
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        identity = (self.function.__module__, self.function.__qualname__, self.signature, processor, versions)
        return f"{self.function.__name__}-{_digest(identity)}"


def kernel(signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Return a decorator that makes a function a `Kernel` with this numba signature."""
    return lambda function: Kernel(function, signature)


class _Entry:
    """One entry of a store, in the form that numba's dispatcher asks for."""

    cache_path = None

    def __init__(self, store: Store, name: str) -> None:
        self._store = store
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the stored result of compiling, or None, upon which numba compiles."""
        code = self._store.load(self._name)
        if code is None:
            return None
        from numba.core import compiler
        from numba.core.runtime import rtsys

        rtsys.initialize(context)  # all that stored code needs; the compiler's registries take 0.3 s to load
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        from numba.core import serialize

        if not compiled.library.has_dynamic_globals:  # such code holds addresses of this process
            self._store.save(self._name, serialize.dumps(compiled._reduce()))
