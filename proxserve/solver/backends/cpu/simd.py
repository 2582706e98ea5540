"""The innermost dense loop, written as LLVM vectors.

Left to itself the compiler neither prefetches nor masks a row's tail, and one core then streams at about half the
speed it could. LLVM splits these 64-byte vectors into whatever the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_FAST = ("reassoc", "contract")
SHORT_ROW = 2048
LEAD = 448  # bytes; on Zen 2, a lead of 1,024 is a tenth slower when memory is uncontended


def _prefetch(builder: Any, address: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [_BYTES, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, _BYTES), _I32(0), _I32(2), _I32(1)])  # read, into L2, data


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Hint that `array[index]` is wanted soon. The index may lie past the end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        _prefetch(builder, builder.gep(data, [arguments[1]]))

    return types.void(array, types.int64), generate


class _Lanes:
    """Loads and stores of `width` values, under a mask for the tail."""

    def __init__(self, builder: Any, width: int, mask: Any = None) -> None:
        self.builder = builder
        self.width = width
        self.mask = mask

    def _call(self, name: str, result: Any, vector: Any, arguments: list[Any]) -> Any:
        suffix = f"v{self.width}{vector.element.intrinsic_name}.p0"
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, f"{name}.{suffix}"), arguments
        )

    def _address(self, data: Any, at: Any, element: Any) -> tuple[Any, Any]:
        vector = ir.VectorType(element, self.width)
        return vector, self.builder.bitcast(self.builder.gep(data, [at]), vector.as_pointer())

    def load(self, data: Any, at: Any, element: Any, wanted: Any) -> Any:
        vector, address = self._address(data, at, element)
        if self.mask is None:
            value = self.builder.load(address, align=1)
        else:
            value = self._call("llvm.masked.load", vector, vector, [address, _I32(1), self.mask, vector(None)])
        return value if element == wanted else self.builder.fpext(value, ir.VectorType(wanted, self.width))

    def store(self, value: Any, data: Any, at: Any) -> None:
        vector, address = self._address(data, at, value.type.element)
        if self.mask is None:
            self.builder.store(value, address, align=1)
        else:
            self._call("llvm.masked.store", ir.VoidType(), vector, [value, address, _I32(1), self.mask])


def _splat(builder: Any, value: Any, width: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_I32, width)(None))


def _sum(builder: Any, vector: Any) -> Any:
    while (width := vector.type.count // 2) >= 1:
        low, high = (
            builder.shuffle_vector(vector, vector, ir.VectorType(_I32, width)(list(range(at, at + width))))
            for at in (0, width)
        )
        vector = builder.fadd(low, high)
    return builder.extract_element(vector, _I32(0))


def _prefetcher(builder: Any, now: list[Any], soon: list[Any], length: Any, width: int, size: int) -> Any:
    """What to prefetch at a place in the rows `now`: each of them a LEAD further on, running into the rows `soon`.
    Short rows share a page, which memory serves a fifth faster from front to back; so if they adjoin, they are fetched
    as one."""
    short = builder.icmp_signed("<=", length, _I64(SHORT_ROW // size))
    adjoin = builder.icmp_unsigned("==", builder.gep(soon[0], [builder.mul(length, _I64(3))]), soon[3])
    as_one = builder.and_(short, adjoin)
    pace = builder.select(as_one, _I64(4), _I64(1))
    lead = builder.select(short, length, _I64(LEAD // size))
    later = [builder.select(as_one, builder.gep(soon[0], [_I64(k * width)]), row) for k, row in enumerate(soon)]
    later = [builder.gep(row, [builder.neg(length)]) for row in later]

    def prefetch_for(at: Any) -> None:
        place = builder.add(builder.mul(at, pace), lead)
        within = builder.icmp_signed("<", place, length)
        for this, following in zip(now, later, strict=True):
            _prefetch(builder, builder.gep(builder.select(within, this, following), [place]))

    return prefetch_for


@intrinsic
def stream_four(_: Any, M: Any, rows: Any, ahead: Any, v: Any, behind: Any, weights: Any, total: Any) -> Any:
    """Return four `rows` of M times v, while prefetching the rows `ahead` and adding `weights` times the rows `behind`
    to `total`. Either half is left out when its v or `total` is None. The arithmetic is in their precision, and
    covers as much of each row as they are long."""
    dots = v != types.none
    adds = total != types.none
    real = (v if dots else total).dtype

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def array(place: int) -> Any:
            return context.make_array(signature.args[place])(context, builder, arguments[place])

        def starts(place: int) -> list[Any]:
            indices = cgutils.unpack_tuple(builder, arguments[place])
            return [builder.gep(matrix.data, [builder.mul(index, stride)]) for index in indices]

        def multiply_add(one: Any, other: Any, start: Any) -> Any:
            return builder.fadd(start, builder.fmul(one, other, flags=_FAST), flags=_FAST)

        stored = context.get_data_type(M.dtype)
        wide = context.get_data_type(real)
        width = 512 // real.bitwidth
        matrix = array(0)
        stride = builder.extract_value(matrix.shape, 1)
        length = builder.extract_value(array(3 if dots else 6).shape, 0)
        now = starts(1)
        size = M.dtype.bitwidth // 8
        prefetch_for = _prefetcher(builder, now, starts(2), length, width, size)
        sums = [cgutils.alloca_once(builder, ir.VectorType(wide, width), zfill=True) for _ in now]
        if adds:
            factors = [
                _splat(builder, context.cast(builder, weight, weights.dtype, real), width)
                for weight in cgutils.unpack_tuple(builder, arguments[5])
            ]
            past = starts(4)

        def body(lanes: _Lanes, at: Any) -> None:
            prefetch_for(at)
            if dots:
                here = lanes.load(array(3).data, at, wide, wide)
                for row, running in zip(now, sums, strict=True):
                    builder.store(multiply_add(lanes.load(row, at, stored, wide), here, builder.load(running)), running)
            if adds:
                running = lanes.load(array(6).data, at, wide, wide)
                for row, factor in zip(past, factors, strict=True):
                    running = multiply_add(lanes.load(row, at, stored, wide), factor, running)
                lanes.store(running, array(6).data, at)

        whole = builder.and_(length, _I64(-width))
        with cgutils.for_range_slice(builder, _I64(0), whole, _I64(width)) as (at, _):
            body(_Lanes(builder, width), at)
        rest = builder.trunc(builder.sub(length, whole), _I32)
        with builder.if_then(builder.icmp_signed(">", rest, _I32(0))):
            mask = builder.icmp_signed(
                "<", ir.VectorType(_I32, width)(list(range(width))), _splat(builder, rest, width)
            )
            body(_Lanes(builder, width, mask), whole)
        results = [context.cast(builder, _sum(builder, builder.load(one)), real, types.float64) for one in sums]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float64, 4)(M, rows, ahead, v, behind, weights, total), generate
