"""The two ways in which a function of the compiled core is compiled.

Both use private names of Numba, which is why pyproject.toml gives it an upper bound.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit
from numba.core.compiler import Compiler
from numba.types import unliteral
from numpy.typing import NDArray

from mtcpd_torch.kernels.numba.cache import KernelCache

Array = NDArray[Any]
F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def entry(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that Python calls, and keep it in the cache."""
    compiled = njit(function, **_OPTIONS, **options)
    compiled._cache = KernelCache(function.__name__)
    return compiled


class _OptimisedByCaller(Compiler):  # type: ignore[misc]
    """Numba would optimise and assemble a function again in each caller, for half of the time."""

    def define_pipelines(self) -> Any:
        library = self.state.targetctx.codegen().create_library(self.state.func_id.func_qualname)

        def hand_over() -> None:
            library._finalized = True
            library._get_module_for_linking()  # Numba keeps this copy for the callers
            for function in library._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"

        library._optimize_final_module = hand_over
        self.state.library = library
        return super().define_pipelines()


def helper(function: F) -> F:
    """Compile a function that only other compiled ones call.

    Without fast math, a cached copy rounds as the first run does. Numba would compile it anew for
    each constant that it is called with.
    """
    compiled = njit(
        function,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        pipeline_class=_OptimisedByCaller,
        **_OPTIONS,
    )
    template = compiled.get_call_template
    compiled.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return cast("F", compiled)
