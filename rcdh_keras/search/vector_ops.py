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
def any_closer(
    _typing: Any, codes: Any, start: Any, queries: Any, row: Any, bound: Any, layout: Any
) -> Any:
    """Whether one of the `RUN` codes from `start` is closer than `bound` to `queries[row]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = list(_distances(context, builder, signature, args))
        words = vectors[0].type
        # AVX2 has no minimum of 64-bit lanes. Their high halves are zero, so 32-bit ones serve.
        lane = min(words.element.width, 32)
        lanes = ir.VectorType(ir.IntType(lane), _VECTOR_BITS // lane)
        least, *others = (builder.bitcast(vector, lanes) for vector in vectors)
        for vector in others:
            least = _call(builder, "umin", least, vector)
        closer = _below(builder, builder.bitcast(least, words), args[4])
        return builder.icmp_unsigned("!=", closer, closer.type(0))

    return types.boolean(codes, types.int64, queries, types.int64, types.int64, layout), emit


@intrinsic
def which_closer(
    _typing: Any, codes: Any, start: Any, queries: Any, row: Any, bound: Any, layout: Any
) -> Any:
    """Like `any_closer`, as a mask with one bit for each code of the run."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = ir.IntType(RUN)(0)
        for number, vector in enumerate(_distances(context, builder, signature, args)):
            closer = builder.zext(_below(builder, vector, args[4]), mask.type)
            mask = builder.or_(mask, builder.shl(closer, mask.type(number * vector.type.count)))
        return mask

    return types.uint64(codes, types.int64, queries, types.int64, types.int64, layout), emit


def _distances(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[Any]:
    """The run's distances, a vector at a time."""
    word = ir.IntType(signature.args[0].dtype.bitwidth)
    words, lanes = signature.args[5].count, _VECTOR_BITS // word.width

    def load(array: int, row: Any, count: int) -> Any:
        data = context.make_array(signature.args[array])(context, builder, args[array]).data
        address = builder.gep(data, [builder.mul(row, row.type(words))])
        pointer = builder.bitcast(address, ir.VectorType(word, count).as_pointer())
        return builder.load(pointer, align=1)

    query = _pick(builder, load(2, args[3], words), list(range(words)) * lanes)
    for first in range(0, RUN, lanes):
        codes = load(0, builder.add(args[1], args[1].type(first)), lanes * words)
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


def _below(builder: Any, vector: Any, bound: Any) -> Any:
    """An integer with one bit a lane, set where the lane is below `bound`."""
    single = ir.VectorType(vector.type.element, 1)(ir.Undefined)
    single = builder.insert_element(
        single, builder.trunc(bound, vector.type.element), bound.type(0)
    )
    below = builder.icmp_signed("<", vector, _pick(builder, single, [0] * vector.type.count))
    return builder.bitcast(below, ir.IntType(vector.type.count))


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    order = ir.VectorType(ir.IntType(32), len(lanes))(list(lanes))
    return builder.shuffle_vector(vector, vector, order)


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    symbol = f"llvm.{name}.v{kind.count}i{kind.element.width}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), vectors)
