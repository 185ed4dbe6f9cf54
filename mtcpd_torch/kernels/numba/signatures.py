"""The entry points that each kind of work calls, and the types that it calls them with."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, get_type_hints

import numba
import numpy as np

from mtcpd_torch.kernels.clusters import Clusters, FilteredClusters, Shrinkage
from mtcpd_torch.kernels.numba import als, clusters, matrices, over_time
from mtcpd_torch.kernels.numba.pursuit import products, rounds, synthesis
from mtcpd_torch.kernels.pursuit import (
    Array,
    BeamTable,
    BeamTables,
    DelaySpectra,
    DftGrids,
    Geometry,
    Limits,
    Rules,
    SearchTables,
    Weights,
)

Call = tuple[Any, ...]
"""An entry point, and then arguments of the right types."""


def _empty(axes: int, dtype: Any = float) -> Array:
    return np.zeros((0,) * axes, dtype)


def _blank(kind: Any) -> Any:
    """A number, or a named tuple of them, of this type."""
    return kind(*map(_blank, get_type_hints(kind).values()))


def _search(exact: Any, real: Any, weights: Weights, beams: Any, books: Any) -> list[Call]:
    x, table, counts = _empty(1), _empty(2), _empty(1, np.int64)
    spectra = DelaySpectra(
        _empty(3, exact), _empty(3, exact), _empty(2, exact), _empty(4), table, 1
    )
    limits = Limits(x, x, x, x, x, counts, x, x, x, table, _empty(2, bool))
    solution = SearchTables(_empty(3), x, x, table, _empty(2, complex), table, _empty(4, complex))
    terms = (0, 0, weights, _empty(3), counts)
    return [
        (rounds.pursue, 0, spectra, weights, beams, books, limits, _blank(Rules), solution),
        (products.grams, *terms, _empty(4, real)),
        (synthesis.channels, *terms, _empty(3, exact), table, _empty(3, real)),
    ]


def _weights(real: Any) -> Weights:
    return Weights(_empty(6), _empty(1), _empty(2), _empty(5, real), _empty(3, real), (1, 1), 1)


def _on_panels(exact: Any, real: Any) -> list[Call]:
    weights, table, counts = _weights(real), _empty(2), _empty(1, np.int64)
    rows, cube, stack, blocks = _empty(2, real), _empty(3, real), _empty(4, real), _empty(4, exact)
    given = Clusters(cube, _empty(3), rows, rows, blocks, _empty(1, real), 0.0, table)
    filtered = FilteredClusters(cube, rows, _empty(3, exact), rows, rows)
    in_time = (_empty(5, real), blocks, cube, blocks, _empty(1), 0, blocks)
    return [
        *_search(exact, real, weights, DftGrids(stack, stack, counts), None),
        (clusters.filter_clusters, 0, 0, weights, given, _blank(Shrinkage), filtered),
        (matrices.scatters, blocks, _empty(2, bool), _empty(3, exact)),
        (matrices.posteriors, stack, table, stack, stack, rows, stack),
        (over_time.conjugate_gradients, *in_time),
        (synthesis.variances, 0, 0, weights, _empty(3), counts, stack, table, rows),
    ]


def _on_apertures(exact: Any, real: Any) -> list[Call]:
    x, table, index, small = _empty(1), _empty(2), _empty(2, np.int64), _empty(2, np.int32)
    single = _empty(3, np.float32)
    geometry = Geometry(table, x, x, 0.0, x, 1, 0, False, 0.0)
    book = BeamTable(index, single, small, small, _empty(2, np.complex64), 0, table, single)
    books = BeamTables(book, book, _empty(3, real), x, x, index, 0, False, 0, 0.0, x)
    return _search(exact, real, _weights(real)._replace(geometry=geometry), None, books)


def _paper(exact: Any, real: Any) -> list[Call]:
    matrix, levels, roots = _empty(2, exact), _empty(2, np.int64), _empty(1, exact)
    settings = (levels, levels, roots, roots, roots, False, 0, 0.0)
    outputs = (_empty(1, real), matrix, matrix, _empty(1, np.int64))
    return [(als.extract_slice, matrix, matrix, *settings, *outputs)]


class Work(NamedTuple):
    description: str
    seconds: int  # that one precision takes to compile, roughly
    calls: Callable[[Any, Any], list[Call]]  # for a complex and a real dtype


KINDS = {
    "panel": Work("'auto'", 45, _on_panels),
    "aperture": Work("'auto' on arrays that are no panel", 40, _on_apertures),
    "paper": Work("the paper's methods", 15, _paper),
}


@cache
def signatures(kind: str, dtype: str) -> list[tuple[Any, tuple[Any, ...]]]:
    """Each entry point of one of the `KINDS`, with its argument types for a complex `dtype`."""
    calls = KINDS[kind].calls(np.dtype(dtype), np.finfo(dtype).dtype)
    return [(kernel, tuple(map(numba.typeof, arguments))) for kernel, *arguments in calls]
