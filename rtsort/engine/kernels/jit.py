"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])
intp: Any = np.intp
"""In a kernel, makes an index of one type, so that a step is not compiled again for each constant or int32."""
single: Any = np.float32
"""In a kernel, keeps arithmetic in single precision."""


@cache
def _source_digest() -> str:
    """numba judges a cached kernel by its own file alone, but kernels call the engine's steps in other files."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Without the runtime (_nrt) a kernel can neither allocate nor spend time on reference counts.
    decorator = numba.njit(
        nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"}, _nrt=False, **options
    )
    return decorator(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where that is possible."""
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return cast(Function, _compile(function, cache=True))
    except RuntimeError:  # No folder is writable, so each start compiles afresh.
        return cast(Function, _compile(function))


def step(function: Function) -> Function:
    """Compile a function that only kernels call. Its code is cached as part of theirs."""
    # Unless it is told otherwise, a function inherits `forceinline` from its first caller.
    return cast(Function, _compile(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=False))


def inlined(function: Function) -> Function:
    """A step that is so short that passing its arguments would cost more than its work."""
    return cast(Function, _compile(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True))


@intrinsic
def keep_small(_: Any) -> Any:
    """In a step that is mostly decisions: it is not inlined, and its loops stay as written.

    LLVM would otherwise unroll and vectorise loops that run a few times, and take minutes over it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")

    return numba.void(), generate


def bound(compiled: Any, *arguments: Any) -> Callable[..., Any]:
    """The machine code for these arguments' types, which skips numba's slow search for it on every call.

    Nothing checks the types of later arguments, so the caller must.
    """
    return compiled.compile(tuple(map(numba.typeof, arguments)))
