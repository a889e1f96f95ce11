"""The compiled scan of text codes. It looks up 32 half bytes at once, in a table in a register."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rcdh_keras.search.scans.vector_ops import fetch_early, intrinsic
from rcdh_keras.search.text_codes.blocks import LANES

_BYTES = ir.VectorType(ir.IntType(8), LANES)
_PAIRS = ir.VectorType(ir.IntType(16), LANES // 2)
_AHEAD = 64  # Steps to prefetch.


def _lookup(context: Any, builder: Any, table: Any, places: Any) -> Any:
    """`table` has 16 bytes."""
    if "+avx2" in context.codegen().magic_tuple()[2]:
        twice = ir.VectorType(ir.IntType(32), LANES)([*range(16)] * 2)
        kind = ir.FunctionType(_BYTES, [_BYTES, _BYTES])
        shuffle = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx2.pshuf.b")
        return builder.call(shuffle, [builder.shuffle_vector(table, table, twice), places])
    found = _BYTES(ir.Undefined)
    for lane in map(cgutils.int32_t, range(LANES)):
        value = builder.extract_element(table, builder.extract_element(places, lane))
        found = builder.insert_element(found, value, lane)
    return found


@intrinsic
def _sum_block(_typing: Any, blocks: Any, block: Any, tables: Any, sums: Any) -> Any:
    """Fill the uint16 `sums` with what `tables`, uint8 `[half bytes, 16]`, give for each code."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes, halves, out = (
            context.make_array(signature.args[at])(context, builder, args[at]) for at in (0, 2, 3)
        )
        number = args[1].type

        def load(array: Any, at: Any, count: int) -> Any:
            kind = ir.VectorType(ir.IntType(8), count)
            return builder.load(
                builder.gep(builder.bitcast(array.data, kind.as_pointer()), [at]), align=1
            )

        first = builder.mul(args[1], builder.extract_value(codes.shape, 1))
        length = builder.lshr(builder.extract_value(halves.shape, 0), number(1))
        # Pairs of bytes are added as they are; the odd lanes' share is taken out at the end.
        both, odd = (cgutils.alloca_once_value(builder, _PAIRS(None)) for _ in range(2))
        with cgutils.for_range(builder, length) as loop:
            ahead = builder.add(builder.add(first, loop.index), number(_AHEAD))
            fetch_early(builder, builder.gep(codes.data, [builder.mul(ahead, number(LANES))]))
            packed = load(codes, builder.add(first, loop.index), LANES)
            places = builder.lshr(packed, _BYTES(4)), builder.and_(packed, _BYTES(15))
            for half, own in enumerate(places):
                at = builder.add(builder.add(loop.index, loop.index), number(half))
                found = builder.bitcast(
                    _lookup(context, builder, load(halves, at, 16), own), _PAIRS
                )
                builder.store(builder.add(builder.load(both), found), both)
                builder.store(builder.add(builder.load(odd), builder.lshr(found, _PAIRS(8))), odd)
        odds = builder.load(odd)
        evens = builder.sub(builder.load(both), builder.shl(odds, _PAIRS(8)))
        order = [lane // 2 + lane % 2 * LANES // 2 for lane in range(LANES)]
        total = builder.shuffle_vector(evens, odds, ir.VectorType(ir.IntType(32), LANES)(order))
        builder.store(total, builder.bitcast(out.data, total.type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(blocks, types.int64, tables, sums), emit


@numba.njit(nogil=True, cache=True, fastmath={"contract", "reassoc", "nsz"})
def score(
    blocks: np.ndarray,
    start: int,
    stop: int,
    tables: np.ndarray,
    line: np.ndarray,
    scores: np.ndarray,
) -> None:
    """Fill `scores[start:stop]`, float32 `[blocks, LANES]`, with -inf for what has no code.

    With the four numbers of `line`, a score is `stretch * (a * sum + b) + c * offset + d`.
    """
    sums, width = np.empty(LANES, np.uint16), blocks.shape[1]
    a, b, c, d = line[0], line[1], line[2], line[3]
    for block in range(start, stop):
        _sum_block(blocks, block, tables, sums)
        stretch, low, high = (
            blocks[block, width - 4],
            blocks[block, width - 2],
            blocks[block, width - 1],
        )
        row = scores[block]
        for lane in range(LANES):
            offset = np.float32(np.int8(high[lane])) * np.float32(256) + np.float32(low[lane])
            value = np.float32(stretch[lane]) * (a * np.float32(sums[lane]) + b) + c * offset + d
            row[lane] = value if stretch[lane] else np.float32(-np.inf)
