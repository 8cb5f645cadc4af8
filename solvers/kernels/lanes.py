"""A numba type for WIDTH numbers that move together, one for each walk.

Arithmetic on it is LLVM vector code by construction, so a kernel cannot fall back to scalar code unnoticed, as an
auto-vectorised loop can. LLVM splits the vectors to suit AVX-512, AVX2 or NEON. A scalar operand takes the type of
the lanes that it meets, so `0.5 * x` stays in single precision. Nothing here can be called from Python.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16  # one AVX-512 register of single-precision numbers
QUAD = 4  # numbers that `load_quad` repeats across the lanes
RECORD = 8  # numbers in a row of a table that `load_records` reads

Lanes: TypeAlias = Any
_I32 = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = ir.IntType(1) if lanes.dtype == types.boolean else manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(order)), order))


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    if isinstance(given, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, wanted.dtype), _I32(0))
    return _shuffle(builder, first, empty, [0] * WIDTH)


def _common(*operands: Any) -> LanesType | None:
    """The one lanes type among operands that are otherwise scalars."""
    found = {each for each in operands if not isinstance(each, types.Number | types.Boolean)}
    only = found.pop() if len(found) == 1 else None
    return only if isinstance(only, LanesType) else None


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _define(functions: list[Any], emit: Callable[[Any, Any, Any, Any], Any], gives_mask: bool = False) -> None:
    """Teach numba a binary operator; `emit(builder, dtype, left, right)` writes its instruction."""

    def typer(left: Any, right: Any) -> Any:
        lanes = _common(left, right)
        return LanesType(types.boolean) if lanes and gives_mask else lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _common(*signature.args)
        assert lanes is not None
        left, right = (_spread(context, builder, *each, lanes) for each in zip(values, signature.args, strict=True))
        return emit(builder, lanes.dtype, left, right)

    for function in functions:
        type_callable(function)(lambda context: typer)
        for scalar in (types.Number, types.Boolean):
            lower_builtin(function, LanesType, scalar)(lower)
            lower_builtin(function, scalar, LanesType)(lower)
        lower_builtin(function, LanesType, LanesType)(lower)


def _arithmetic(integer: str, real: str = "") -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return getattr(builder, real)(left, right, flags=["contract"])
        return getattr(builder, integer)(left, right)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return builder.fcmp_ordered(symbol, left, right)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(symbol, left, right)

    return emit


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: builder.select(_comparison(symbol)(builder, dtype, a, b), a, b)


_define([operator.add, operator.iadd], _arithmetic("add", "fadd"))
_define([operator.sub, operator.isub], _arithmetic("sub", "fsub"))
_define([operator.mul, operator.imul], _arithmetic("mul", "fmul"))
_define([operator.truediv], _arithmetic("", "fdiv"))
_define([operator.and_, operator.iand], _arithmetic("and_"))
_define([operator.or_, operator.ior], _arithmetic("or_"))
_define([operator.xor], _arithmetic("xor"))
_define([operator.lshift], _arithmetic("shl"))
_define([operator.rshift], lambda builder, dtype, a, b: (builder.ashr if dtype.signed else builder.lshr)(a, b))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define([getattr(operator, _name)], _comparison(_symbol), gives_mask=True)


def minimum(left: Lanes, right: Lanes) -> Lanes:
    """The smaller in each lane; `right` where either is NaN."""
    raise TypeError("for compiled code only")


def maximum(left: Lanes, right: Lanes) -> Lanes:
    """The larger in each lane; `right` where either is NaN."""
    raise TypeError("for compiled code only")


_define([minimum], _choice("<"))
_define([maximum], _choice(">"))


def _real_function(name: str) -> Any:
    def typed(typing: Any, x: Any) -> Any:
        full_name = f"llvm.{name}.v{WIDTH}f{x.dtype.bitwidth}"
        return x(x), lambda context, builder, signature, values: _call(builder, full_name, values[0].type, values[0])

    typed.__name__ = name
    return intrinsic(typed)


sqrt = _real_function("sqrt")
absolute = _real_function("fabs")
nearest = _real_function("rint")
floor = _real_function("floor")
# LLVM has no vector code for these: it calls the C library for each lane.
asin, acos, atan = _real_function("asin"), _real_function("acos"), _real_function("atan")


@intrinsic
def like(typing: Any, x: Any, value: Any) -> Any:
    """One number in every lane, in the type of x."""
    return x(x, value), lambda context, builder, signature, values: _spread(context, builder, values[1], value, x)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One number in every lane."""
    lanes = LanesType(types.unliteral(value))
    return lanes(value), lambda context, builder, signature, values: _spread(context, builder, values[0], value, lanes)


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    lanes = _common(chosen, other)
    if lanes is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        options = (_spread(context, builder, *each, lanes) for each in zip(values[1:], (chosen, other), strict=True))
        return builder.select(values[0], *options)

    return lanes(mask, chosen, other), emit


@intrinsic
def convert(typing: Any, x: Any, dtype: Any) -> Any:
    """The same values in another type, as `astype`. Reals convert to and from signed integers only."""
    source, target = x.dtype, dtype.instance_type
    wider = source == types.boolean or target.bitwidth > source.bitwidth
    if isinstance(source, types.Float):
        name = ("fpext" if wider else "fptrunc") if isinstance(target, types.Float) else "fptosi"
    elif isinstance(target, types.Float):
        name = "uitofp" if source == types.boolean else "sitofp"
    else:
        name = ("sext" if getattr(source, "signed", False) else "zext") if wider else "trunc"

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted = context.get_value_type(signature.return_type)
        return values[0] if source == target else getattr(builder, name)(values[0], wanted)

    return LanesType(target)(x, dtype), emit


@intrinsic
def reinterpret(typing: Any, x: Any, dtype: Any) -> Any:
    """The same bits in another type, as `view`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return LanesType(dtype.instance_type)(x, dtype), emit


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer, lane 0 lowest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The position of the lowest set bit."""
    return word(word), lambda context, builder, signature, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, values: builder.ctpop(values[0])


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, pointee: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """WIDTH neighbours from a contiguous array, from a flat offset. No bounds are checked, here or below."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, array, values[0], values[1], vector), align=1)

    return LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], values[2].type), align=1)

    return (types.void(array, types.intp, x), emit) if x.dtype == array.dtype else None


@intrinsic
def load_quad(typing: Any, array: Any, offset: Any) -> Any:
    """QUAD neighbours, repeated to fill the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(array.dtype), QUAD)
        quad = builder.load(_address(context, builder, array, values[0], values[1], vector), align=1)
        return _shuffle(builder, quad, quad, [lane % QUAD for lane in range(WIDTH)])

    return LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def store_quad(typing: Any, array: Any, offset: Any, x: Any) -> Any:
    """The first QUAD lanes. LLVM drops whatever work only the others needed."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        quad = _shuffle(builder, values[2], values[2], list(range(QUAD)))
        builder.store(quad, _address(context, builder, array, values[0], values[1], quad.type), align=1)

    return (types.void(array, types.intp, x), emit) if x.dtype == array.dtype else None


@intrinsic
def load_records(typing: Any, table: Any, rows: Any, offset: Any) -> Any:
    """The RECORD columns of `table[rows[offset : offset + WIDTH]]`, each as lanes.

    One load for each row and a transposition in registers cost a fraction of RECORD gathers.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row_type = ir.VectorType(context.get_value_type(table.dtype), RECORD)
        loaded = []
        for lane in range(WIDTH):
            position = builder.add(values[2], values[2].type(lane))
            row = builder.load(_address(context, builder, rows, values[1], position, _I32))
            start = builder.mul(builder.zext(row, ir.IntType(64)), ir.IntType(64)(RECORD))
            loaded.append(builder.load(_address(context, builder, table, values[0], start, row_type), align=1))
        vectors = [_shuffle(builder, loaded[k], loaded[k + 1], list(range(WIDTH))) for k in range(0, WIDTH, 2)]
        # Each pass moves the lowest bit of the column number to the top of the position; three passes transpose.
        for _ in range(3):
            vectors = [
                _shuffle(builder, vectors[k], vectors[k + 1], list(range(parity, 2 * WIDTH, 2)))
                for parity in (0, 1)
                for k in range(0, RECORD, 2)
            ]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(LanesType(table.dtype), RECORD)(table, rows, types.intp), emit


@intrinsic(prefer_literal=True)
def scratch(typing: Any, size: Any, dtype: Any) -> Any:
    """A zeroed array of a constant size on the stack, aligned so that no vector straddles two cache lines."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    array_type = types.Array(dtype.instance_type, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element, count = context.get_data_type(array_type.dtype), size.literal_value
        data, item_size = cgutils.alloca_once(builder, element, size=count), context.get_abi_sizeof(element)
        data.align = 64
        cgutils.memset(builder, data, cgutils.intp_t(count * item_size), 0)
        array = context.make_array(array_type)(context, builder)
        shape, strides = [cgutils.intp_t(count)], [cgutils.intp_t(item_size)]
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
        return array._getvalue()

    return array_type(size, dtype), emit


@intrinsic(prefer_literal=True)
def load_many(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """A tuple of a constant `count` of vectors that lie one after another."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    result = types.UniTuple(LanesType(array.dtype), count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(result.dtype)
        offsets = (builder.add(values[1], values[1].type(k * WIDTH)) for k in range(result.count))
        vectors = [
            builder.load(_address(context, builder, array, values[0], each, vector), align=1) for each in offsets
        ]
        return context.make_tuple(builder, result, vectors)

    return result(array, types.intp, count), emit
