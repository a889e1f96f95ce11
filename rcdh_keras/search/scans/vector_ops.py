"""The scan's inner steps as LLVM vector code, which LLVM lowers for whatever CPU it runs on.

`layout` is a tuple as long as a code has words. Its length is part of its type, so each code
length gets its own unrolled machine code.
"""

import functools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # Its types do not drop the first argument, as Numba does.

RUN = 64  # Codes compared in one step; one bit each in a uint64.
_VECTOR_BITS = 256


@intrinsic
def popcount(_typing: Any, word: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return context.cast(builder, builder.ctpop(args[0]), word, types.int64)

    return types.int64(word), emit


@intrinsic
def lowest_bit(_typing: Any, word: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(word), emit


@intrinsic
def prefetch(_typing: Any, array: Any, element: Any) -> Any:
    """Start to fetch `array.flat[element]` from memory. It need not exist."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        fetch_early(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


def fetch_early(builder: Any, address: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    address = builder.bitcast(address, cgutils.voidptr_t)
    builder.call(function, [address, *map(cgutils.int32_t, (0, 3, 1))])


@intrinsic
def any_closer(
    _typing: Any, codes: Any, start: Any, queries: Any, row: Any, bound: Any, layout: Any
) -> Any:
    """Whether one of the `RUN` codes from `start` is closer than `bound` to `queries[row]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = list(_distances(context, builder, *_plain(signature, args)))
        return _any_below(builder, vectors, args[4])

    return types.boolean(codes, types.int64, queries, types.int64, types.int64, layout), emit


@intrinsic
def which_closer(
    _typing: Any, codes: Any, start: Any, queries: Any, row: Any, bound: Any, layout: Any
) -> Any:
    """Like `any_closer`, as a mask with one bit for each code of the run."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = list(_distances(context, builder, *_plain(signature, args)))
        return _which_below(builder, vectors, args[4])

    return types.uint64(codes, types.int64, queries, types.int64, types.int64, layout), emit


@intrinsic
def which_blend_below(
    _typing: Any, first: Any, second: Any, start: Any, row: Any, bound: Any
) -> Any:
    """A mask of the run's entries whose weighted sum of two distances is below `bound`.

    `first` and `second` are each `(codes, queries, layout, weight)`. Sums must fit 31 bits.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def weighted(side: int) -> Iterator[Any]:
            codes, queries, _, weight = cgutils.unpack_tuple(builder, args[side])
            kinds = signature.args[side].types[:3]
            longs = ir.VectorType(ir.IntType(64), _VECTOR_BITS // 64)
            # AVX2 cannot multiply 64-bit lanes. Their high halves are zero, so 32-bit ones serve.
            halves = ir.VectorType(ir.IntType(32), _VECTOR_BITS // 32)
            factor = _repeated(builder, builder.and_(weight, weight.type(0x7FFF)), halves)
            for vector in _distances(context, builder, kinds, (codes, args[2], queries, args[3])):
                for at in range(0, vector.type.count, longs.count):
                    part = builder.zext(_pick(builder, vector, range(at, at + longs.count)), longs)
                    yield builder.bitcast(builder.mul(builder.bitcast(part, halves), factor), longs)

        sums = list(map(builder.add, weighted(0), weighted(1)))
        mask = cgutils.alloca_once_value(builder, ir.IntType(RUN)(0))
        with builder.if_then(_any_below(builder, sums, args[4]), likely=False):
            builder.store(_which_below(builder, sums, args[4]), mask)
        return builder.load(mask)

    return types.uint64(first, second, types.int64, types.int64, types.int64), emit


def _plain(signature: Any, args: Any) -> tuple[Any, Any]:
    """The arguments of `any_closer` or `which_closer`, as `_distances` takes them."""
    return [signature.args[at] for at in (0, 2, 5)], args[:4]


def _distances(context: Any, builder: Any, kinds: Any, values: Any) -> Iterator[Any]:
    """The run's distances, a vector at a time.

    `kinds` are the types of codes, queries and layout; `values` are codes, start, queries and row.
    """
    word = ir.IntType(kinds[0].dtype.bitwidth)
    words, lanes = kinds[2].count, _VECTOR_BITS // word.width
    stored, start, queries, row = values

    def load(kind: Any, array: Any, row: Any, count: int) -> Any:
        data = context.make_array(kind)(context, builder, array).data
        address = builder.gep(data, [builder.mul(row, row.type(words))])
        pointer = builder.bitcast(address, ir.VectorType(word, count).as_pointer())
        return builder.load(pointer, align=1)

    query = _pick(builder, load(kinds[1], queries, row, words), list(range(words)) * lanes)
    for first in range(0, RUN, lanes):
        codes = load(kinds[0], stored, builder.add(start, start.type(first)), lanes * words)
        counts = _call(builder, "ctpop", builder.xor(codes, query))
        yield _sum_of_words(builder, counts, words, lanes)


def _sum_of_words(builder: Any, counts: Any, words: int, lanes: int) -> Any:
    """Add up each code's words. Neighbours are added within 128 bits first, which is cheapest."""
    if words % 2:
        parts = [_pick(builder, counts, range(at, lanes * words, words)) for at in range(words)]
        return functools.reduce(builder.add, parts)
    order = [base + at for base in range(0, lanes * words, 8) for at in (0, 4, 2, 6)]
    pairs = builder.add(*(_pick(builder, counts, [at + odd for at in order]) for odd in (0, 1)))
    places = [
        [order.index(code * words + at) for code in range(lanes)] for at in range(0, words, 2)
    ]
    return functools.reduce(builder.add, [_pick(builder, pairs, place) for place in places])


def _any_below(builder: Any, vectors: list[Any], bound: Any) -> Any:
    words = vectors[0].type
    # AVX2 has no minimum of 64-bit lanes. Their high halves are zero, so 32-bit ones serve.
    lane = min(words.element.width, 32)
    lanes = ir.VectorType(ir.IntType(lane), _VECTOR_BITS // lane)
    least, *others = (builder.bitcast(vector, lanes) for vector in vectors)
    for vector in others:
        least = _call(builder, "umin", least, vector)
    below = _below(builder, builder.bitcast(least, words), bound)
    return builder.icmp_unsigned("!=", below, below.type(0))


def _which_below(builder: Any, vectors: list[Any], bound: Any) -> Any:
    mask = ir.IntType(RUN)(0)
    for number, vector in enumerate(vectors):
        below = builder.zext(_below(builder, vector, bound), mask.type)
        mask = builder.or_(mask, builder.shl(below, mask.type(number * vector.type.count)))
    return mask


def _below(builder: Any, vector: Any, bound: Any) -> Any:
    """An integer with one bit a lane, set where the lane is below `bound`."""
    below = builder.icmp_signed("<", vector, _repeated(builder, bound, vector.type))
    return builder.bitcast(below, ir.IntType(vector.type.count))


def _repeated(builder: Any, number: Any, kind: Any) -> Any:
    single = ir.VectorType(kind.element, 1)(ir.Undefined)
    single = builder.insert_element(single, builder.trunc(number, kind.element), number.type(0))
    return _pick(builder, single, [0] * kind.count)


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(vector, vector, order)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    symbol = f"llvm.{name}.v{kind.count}i{kind.element.width}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), vectors)
