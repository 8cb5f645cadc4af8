"""The numba type of lanes, and its binary operators. Kernels import `lanes`, which builds on this module.

Lanes are WIDTH numbers of one type, held as one LLVM vector. A mask is lanes of truth values. The functions here run
while numba compiles: `builder` writes LLVM instructions, and `context` maps numba's types to LLVM's.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16  # one AVX-512 register of single-precision numbers
INT32 = ir.IntType(32)

# An emitter `emit(builder, dtype, left, right)` writes an operator's instruction for two vectors of numba type `dtype`.
Emitter: TypeAlias = Callable[[Any, Any, Any, Any], Any]


class LanesType(types.Type):
    """The type of WIDTH numbers, each of the numba type `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold lanes as an LLVM vector, with one bit for each lane of a mask."""

    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = ir.IntType(1) if lanes.dtype == types.boolean else manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def shuffle(builder: Any, first: Any, second: Any, order: Iterable[int]) -> Any:
    """Return the vector of the elements at the positions `order` in `first` and `second` laid end to end."""
    positions = list(order)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(positions)), positions))


def as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    """Cast a scalar `value` of the type `given`, and repeat it in lanes of the type `wanted`. Lanes pass unchanged."""
    if isinstance(given, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    in_first_lane = builder.insert_element(empty, scalar, INT32(0))
    return shuffle(builder, in_first_lane, empty, [0] * WIDTH)


def common_type(*operands: Any) -> LanesType | None:
    """Return the lanes type that all the types `operands` share, scalars aside, or None if there is none."""
    non_scalars = {operand for operand in operands if not isinstance(operand, types.Number | types.Boolean)}
    if len(non_scalars) != 1:
        return None
    shared = non_scalars.pop()
    return shared if isinstance(shared, LanesType) else None


def define_operator(functions: list[Any], emit: Emitter, gives_mask: bool = False) -> None:
    """Teach numba to compile each of the binary `functions` by `emit`, for lanes with lanes or with a scalar."""

    def result_type(left: Any, right: Any) -> Any:
        lanes = common_type(left, right)
        if lanes is not None and gives_mask:
            return LanesType(types.boolean)
        return lanes

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = common_type(*signature.args)
        assert lanes is not None
        left = as_lanes(context, builder, values[0], signature.args[0], lanes)
        right = as_lanes(context, builder, values[1], signature.args[1], lanes)
        return emit(builder, lanes.dtype, left, right)

    for function in functions:
        type_callable(function)(lambda context: result_type)
        for scalar in (types.Number, types.Boolean):
            lower_builtin(function, LanesType, scalar)(lower)
            lower_builtin(function, scalar, LanesType)(lower)
        lower_builtin(function, LanesType, LanesType)(lower)


def _arithmetic(*, integer: str = "", real: str = "") -> Emitter:
    """Return the emitter that calls the builder's method named `integer` or `real`, as the operands require."""

    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return getattr(builder, real)(left, right, flags=["contract"])  # a product and a sum may be fused
        return getattr(builder, integer)(left, right)

    return emit


def _shift_right(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
    if dtype.signed:
        return builder.ashr(left, right)
    return builder.lshr(left, right)


def _comparison(symbol: str) -> Emitter:
    """Return the emitter of the mask `left symbol right`. It is false where either is NaN, even for "!="."""

    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        if isinstance(dtype, types.Float):
            return builder.fcmp_ordered(symbol, left, right)
        if dtype.signed:
            return builder.icmp_signed(symbol, left, right)
        return builder.icmp_unsigned(symbol, left, right)

    return emit


def selection(symbol: str) -> Emitter:
    """Return the emitter that takes `left` where `left symbol right` holds, and `right` elsewhere."""
    compare = _comparison(symbol)

    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        return builder.select(compare(builder, dtype, left, right), left, right)

    return emit


define_operator([operator.add, operator.iadd], _arithmetic(integer="add", real="fadd"))
define_operator([operator.sub, operator.isub], _arithmetic(integer="sub", real="fsub"))
define_operator([operator.mul, operator.imul], _arithmetic(integer="mul", real="fmul"))
define_operator([operator.truediv], _arithmetic(real="fdiv"))
define_operator([operator.and_, operator.iand], _arithmetic(integer="and_"))
define_operator([operator.or_, operator.ior], _arithmetic(integer="or_"))
define_operator([operator.xor], _arithmetic(integer="xor"))
define_operator([operator.lshift], _arithmetic(integer="shl"))
define_operator([operator.rshift], _shift_right)
define_operator([operator.lt], _comparison("<"), gives_mask=True)
define_operator([operator.le], _comparison("<="), gives_mask=True)
define_operator([operator.gt], _comparison(">"), gives_mask=True)
define_operator([operator.ge], _comparison(">="), gives_mask=True)
define_operator([operator.eq], _comparison("=="), gives_mask=True)
define_operator([operator.ne], _comparison("!="), gives_mask=True)
