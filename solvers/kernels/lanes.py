"""Lanes: WIDTH numbers that move together in compiled code, one for each walk, and the functions on them.

Arithmetic on lanes is LLVM vector code by construction, so a kernel cannot fall back to scalar code unnoticed, as an
auto-vectorised loop can. LLVM splits the vectors to suit AVX-512, AVX2 or NEON. A scalar operand takes the type of
the lanes that it meets, so `0.5 * x` stays in single precision. Nothing here can be called from Python.

Comparisons give masks, which are lanes of truth values. `lane_type` defines the type and its operators.

Most functions here are numba intrinsics. Kernels call them without the first argument, `typing`. Each receives the
types of its arguments, and returns its signature and a function `emit`, which writes LLVM instructions for their
`values`; or it returns None to refuse those types. Loads and stores take contiguous arrays and flat offsets, counted in
elements, and check no bounds.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from solvers.kernels import lane_type
from solvers.kernels.lane_type import INT32, LanesType, as_lanes, common_type, define_operator, selection, shuffle

WIDTH = lane_type.WIDTH
QUAD = 4  # numbers that `load_quad` repeats across the lanes
RECORD = 8  # numbers in a row of a table that `load_records` reads; its transposition needs RECORD = WIDTH / 2
_CACHE_LINE_BYTES = 64  # on x86-64

Lanes: TypeAlias = Any
_INT64 = ir.IntType(64)


def minimum(left: Lanes, right: Lanes) -> Lanes:
    """Return the smaller in each lane, or `right` where either is NaN."""
    raise TypeError("for compiled code only")


def maximum(left: Lanes, right: Lanes) -> Lanes:
    """Return the larger in each lane, or `right` where either is NaN."""
    raise TypeError("for compiled code only")


define_operator([minimum], selection("<"))
define_operator([maximum], selection(">"))


def _real_function(name: str) -> Any:
    """Return the intrinsic that applies LLVM's function `name` to lanes of reals."""

    def typed(typing: Any, x: Any) -> Any:
        full_name = f"llvm.{name}.v{WIDTH}f{x.dtype.bitwidth}"

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector_type = values[0].type
            function_type = ir.FunctionType(vector_type, [vector_type])
            function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
            return builder.call(function, values)

        return x(x), emit

    typed.__name__ = name
    return intrinsic(typed)


sqrt = _real_function("sqrt")
absolute = _real_function("fabs")
nearest = _real_function("rint")  # the nearest whole number, as a real; ties go to the even one
floor = _real_function("floor")
# LLVM has no vector code for these: it calls the C library for each lane.
asin = _real_function("asin")
acos = _real_function("acos")
atan = _real_function("atan")


@intrinsic
def like(typing: Any, x: Any, value: Any) -> Any:
    """Return the scalar `value` in every lane, in the type of x."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_lanes(context, builder, values[1], value, x)

    return x(x, value), emit


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """Return the scalar `value` in every lane, in its own type."""
    lanes = LanesType(types.unliteral(value))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return as_lanes(context, builder, values[0], value, lanes)

    return lanes(value), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """Return `chosen` in the lanes where `mask` holds, and `other` in the rest. One of the two may be a scalar."""
    lanes = common_type(chosen, other)
    if lanes is None:
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask_value, chosen_value, other_value = values
        if_true = as_lanes(context, builder, chosen_value, chosen, lanes)
        if_false = as_lanes(context, builder, other_value, other, lanes)
        return builder.select(mask_value, if_true, if_false)

    return lanes(mask, chosen, other), emit


def _conversion(source: Any, target: Any) -> str:
    """Return the name of the LLVM instruction that converts between two different numba scalar types."""
    if source == types.boolean:
        return "uitofp" if isinstance(target, types.Float) else "zext"
    wider = target.bitwidth > source.bitwidth
    if isinstance(source, types.Float):
        if isinstance(target, types.Float):
            return "fpext" if wider else "fptrunc"
        return "fptosi"
    if isinstance(target, types.Float):
        return "sitofp"
    if not wider:
        return "trunc"
    return "sext" if source.signed else "zext"


@intrinsic
def convert(typing: Any, x: Any, dtype: Any) -> Any:
    """Return the same values in another type, as `astype` does. Reals convert to and from signed integers only."""
    target = dtype.instance_type

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if x.dtype == target:
            return values[0]
        instruction = getattr(builder, _conversion(x.dtype, target))
        return instruction(values[0], context.get_value_type(signature.return_type))

    return LanesType(target)(x, dtype), emit


@intrinsic
def reinterpret(typing: Any, x: Any, dtype: Any) -> Any:
    """Return the same bits in another type of the same size, as `view` does."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return LanesType(dtype.instance_type)(x, dtype), emit


@intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """Return the integer whose bit k is set if `mask` holds in lane k."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), _INT64)

    return types.int64(mask), emit


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a scalar integer, which must not be zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.true_bit)

    return word(word), emit


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    """Return the number of set bits in a scalar integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return word(word), emit


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, pointee: Any) -> Any:
    """Return the address of the element of `array` at the flat `offset`, as a pointer to the LLVM type `pointee`."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), pointee.as_pointer())


def _load_vector(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, length: int) -> Any:
    """Load `length` consecutive elements of `array` as a vector, which need not be aligned."""
    vector_type = ir.VectorType(context.get_value_type(array_type.dtype), length)
    return builder.load(_address(context, builder, array_type, array, offset, vector_type), align=1)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return the WIDTH elements of `array` from `offset` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, start = values
        return _load_vector(context, builder, array, array_value, start, WIDTH)

    return LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, x: Any) -> Any:
    """Write x to the WIDTH elements of `array` from `offset` on. Their types must agree."""
    if x.dtype != array.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_value, start, vector = values
        builder.store(vector, _address(context, builder, array, array_value, start, vector.type), align=1)

    return types.void(array, types.intp, x), emit


@intrinsic
def load_quad(typing: Any, array: Any, offset: Any) -> Any:
    """Return the QUAD elements of `array` from `offset` on, repeated to fill the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, start = values
        quad = _load_vector(context, builder, array, array_value, start, QUAD)
        return shuffle(builder, quad, quad, [lane % QUAD for lane in range(WIDTH)])

    return LanesType(array.dtype)(array, types.intp), emit


@intrinsic
def store_quad(typing: Any, array: Any, offset: Any, x: Any) -> Any:
    """Write the first QUAD lanes of x to `array` from `offset` on. LLVM drops the work that only the others needed."""
    if x.dtype != array.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_value, start, vector = values
        quad = shuffle(builder, vector, vector, range(QUAD))
        builder.store(quad, _address(context, builder, array, array_value, start, quad.type), align=1)

    return types.void(array, types.intp, x), emit


def _transpose(builder: Any, records: list[Any]) -> list[Any]:
    """Turn WIDTH vectors of RECORD elements into RECORD vectors of WIDTH elements.

    Think of all the elements in one list. Each pass puts those at even positions before those at odd ones, which
    moves the lowest bit of a position to the top. After log2(RECORD) passes the column's number leads the row's.
    """
    vectors = [shuffle(builder, records[k], records[k + 1], range(WIDTH)) for k in range(0, WIDTH, 2)]
    for _ in range(RECORD.bit_length() - 1):
        pairs = list(zip(vectors[0::2], vectors[1::2], strict=True))
        evens = [shuffle(builder, first, second, range(0, 2 * WIDTH, 2)) for first, second in pairs]
        odds = [shuffle(builder, first, second, range(1, 2 * WIDTH, 2)) for first, second in pairs]
        vectors = evens + odds
    return vectors


@intrinsic
def load_records(typing: Any, table: Any, rows: Any, offset: Any) -> Any:
    """Return the RECORD columns of `table[rows[offset : offset + WIDTH]]`, each as lanes. `rows` are 32-bit integers.

    One load for each row and a transposition in registers cost a fraction of RECORD gathers.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table_value, rows_value, first = values
        records = []
        for lane in range(WIDTH):
            position = builder.add(first, first.type(lane))
            row = builder.load(_address(context, builder, rows, rows_value, position, INT32))
            start = builder.mul(builder.zext(row, _INT64), _INT64(RECORD))
            records.append(_load_vector(context, builder, table, table_value, start, RECORD))
        return context.make_tuple(builder, signature.return_type, _transpose(builder, records))

    return types.UniTuple(LanesType(table.dtype), RECORD)(table, rows, types.intp), emit


@intrinsic(prefer_literal=True)
def scratch(typing: Any, size: Any, dtype: Any) -> Any:
    """Return a zeroed array of a constant `size` on the stack, which starts at the start of a cache line."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    array_type = types.Array(dtype.instance_type, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_data_type(array_type.dtype)
        count = size.literal_value
        item_size = context.get_abi_sizeof(element)
        data = cgutils.alloca_once(builder, element, size=count)
        data.align = _CACHE_LINE_BYTES
        cgutils.memset(builder, data, cgutils.intp_t(count * item_size), 0)
        array = context.make_array(array_type)(context, builder)
        shape = [cgutils.intp_t(count)]
        strides = [cgutils.intp_t(item_size)]
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
        return array._getvalue()

    return array_type(size, dtype), emit


@intrinsic(prefer_literal=True)
def load_many(typing: Any, array: Any, offset: Any, count: Any) -> Any:
    """Return a tuple of a constant `count` of lanes, which lie one after another in `array` from `offset` on."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    result = types.UniTuple(LanesType(array.dtype), count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, first, _ = values
        vectors = []
        for k in range(result.count):
            start = builder.add(first, first.type(k * WIDTH))
            vectors.append(_load_vector(context, builder, array, array_value, start, WIDTH))
        return context.make_tuple(builder, result, vectors)

    return result(array, types.intp, count), emit
