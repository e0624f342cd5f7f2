"""A numba type for `LANES` numbers at once, one a series.

A kernel walks down time with these, and keeps its state in registers. numba's own vectoriser needs
the series in the inner loop, and so that state in memory, which takes several times as long.

Floats have arithmetic, `abs` and comparisons, which give masks with `&`, `|` and `~`. Whole numbers
have `+`, `-` and `&`. A plain number beside lanes takes their type. LLVM maps all this to the
vectors that the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16

intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave out the first argument

_INT = ir.IntType(32)
_VOID = ir.VoidType()
_ALL = ir.IntType(64)(LANES)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(
            manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES)
        )


_MASK = _Lanes(types.boolean)


def _common(*kinds: Any) -> _Lanes | None:
    found = {kind for kind in kinds if isinstance(kind, _Lanes)}
    return found.pop() if len(found) == 1 else None


def _shuffle(builder: Any, vector: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(places))(places))


def _spread(context: Any, builder: Any, value: Any, kind: Any, target: _Lanes) -> Any:
    """`value` as `target`: a plain number goes into every lane."""
    if isinstance(kind, _Lanes):
        return value
    value = context.cast(builder, value, kind, target.dtype)
    first = builder.insert_element(context.get_value_type(target)(None), value, _INT(0))
    return _shuffle(builder, first, [0] * LANES)


def _define(operations: list[Any], emit: Callable[..., Any], result: _Lanes | None = None) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind: Any = _common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, kind) for pair in pairs))

    for operation in operations:
        type_callable(operation)(lambda _: lambda a, b: _common(a, b) and (result or _common(a, b)))
        for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(operation, *kinds)(lower)


def _define_unary(operation: Any, emit: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda a: _common(a))
    lower_builtin(operation, _Lanes)(lambda _, builder, __, values: emit(builder, *values))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _either(of_floats: Callable[..., Any], of_integers: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        return (of_integers if isinstance(a.type.element, ir.IntType) else of_floats)(builder, a, b)

    return emit


def _llvm(name: str) -> Callable[..., Any]:
    return lambda builder, x: _call(builder, f"{name}.{_suffix(x.type)}", x.type, x)


_define([operator.add, operator.iadd], _either(ir.IRBuilder.fadd, ir.IRBuilder.add))
_define([operator.sub, operator.isub], _either(ir.IRBuilder.fsub, ir.IRBuilder.sub))
_define([operator.mul], ir.IRBuilder.fmul)
_define([operator.truediv], ir.IRBuilder.fdiv)
_define([operator.and_, operator.iand], ir.IRBuilder.and_)
_define([operator.or_, operator.ior], ir.IRBuilder.or_)
for _operation, _sign in {"lt": "<", "le": "<=", "eq": "==", "ge": ">=", "gt": ">"}.items():
    _define([getattr(operator, _operation)], _comparison(_sign), _MASK)
_define_unary(operator.invert, ir.IRBuilder.not_)
_define_unary(abs, _llvm("fabs"))


def _converted(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    """Whole numbers are taken to be unsigned."""
    target = context.get_value_type(_Lanes(dtype))
    if not isinstance(kind, _Lanes) or kind.dtype == dtype:
        return _spread(context, builder, value, kind, _Lanes(dtype))
    if not isinstance(dtype, types.Float):
        return builder.fptoui(value, target)
    if not isinstance(kind.dtype, types.Float):
        return builder.uitofp(value, target)
    return (builder.fpext if dtype.bitwidth > kind.dtype.bitwidth else builder.fptrunc)(
        value, target
    )


def _caster(dtype: Any) -> Any:
    def cast(_: Any, x: Any) -> Any:
        return _Lanes(dtype)(x), lambda c, b, _, values: _converted(c, b, values[0], x, dtype)

    return intrinsic(cast)


single = _caster(types.float32)
double = _caster(types.float64)


@intrinsic
def like(_: Any, x: Any, other: Any) -> Any:
    """`x` in the precision of `other`, which may be an array."""
    kind = _Lanes(other.dtype)
    return kind(x, other), lambda c, b, _, values: _converted(c, b, values[0], x, other.dtype)


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    kind: Any = _common(yes, no)

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = _spread(context, builder, values[1], yes, kind)
        return builder.select(values[0], first, _spread(context, builder, values[2], no, kind))

    return kind(mask, yes, no), lower


def _lanewise(name: str) -> Any:
    def apply(_: Any, x: Any) -> Any:
        return x(x), lambda _, builder, __, values: _llvm(name)(builder, values[0])

    return intrinsic(apply)


sqrt = _lanewise("sqrt")
bits_set = _lanewise("ctpop")


@intrinsic
def count(_: Any, mask: Any) -> Any:
    """How many lanes are true."""

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.zext(builder.ctpop(bits), ir.IntType(64))

    return types.int64(mask), lower


def _folder(join: Callable[..., Any]) -> Any:
    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        x = values[0]
        while half := x.type.count // 2:
            parts = (_shuffle(builder, x, list(range(i, i + half))) for i in (0, half))
            x = join(builder, *parts)
        return builder.extract_element(x, _INT(0))

    def fold(_: Any, x: Any) -> Any:
        return x.dtype(x), lower

    return intrinsic(fold)


total = _folder(ir.IRBuilder.fadd)
largest = _folder(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _address(context: Any, builder: Any, kinds: Any, values: Any, lanes: Any = None) -> Any:
    """Of the first lane. Indices that are left out are 0.

    They are checked only under NUMBA_BOUNDSCHECK, and then for the number of `lanes` in use.
    """
    array = context.make_array(kinds[0])(context, builder, values[0])
    given = [(values[1], kinds[1])]
    if hasattr(kinds[1], "types"):  # a tuple
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True))
    index = [context.cast(builder, *pair, types.intp) for pair in given]
    index += [index[0].type(0)] * (kinds[0].ndim - len(index))
    if lanes is not None and config.BOUNDSCHECK:  # type: ignore[attr-defined]
        _check_bounds(context, builder, cgutils.unpack_tuple(builder, array.shape), index, lanes)
    first = cgutils.get_item_pointer(context, builder, kinds[0], array, index)
    return builder.bitcast(first, context.get_value_type(_Lanes(kinds[0].dtype)).as_pointer())


def _check_bounds(context: Any, builder: Any, shape: Any, index: Any, lanes: Any) -> None:
    used = builder.select(builder.icmp_signed("<", lanes, _ALL), lanes, _ALL)
    last = builder.add(index[-1], builder.sub(used, used.type(1)))
    with builder.if_then(builder.icmp_signed(">", used, used.type(0))):
        for at, size in zip([*index, last], [*shape, shape[-1]], strict=True):
            cgutils.do_boundscheck(context, builder, at, size)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values
    )


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _within(context: Any, builder: Any, room: Any) -> Any:
    room = _spread(context, builder, room, types.intp, _Lanes(types.int32))
    return builder.icmp_signed("<", room.type(list(range(LANES))), room)


@intrinsic
def within(_: Any, room: Any) -> Any:
    """True in the first `room` lanes."""
    return _MASK(types.intp), lambda c, builder, _, values: _within(c, builder, values[0])


@intrinsic
def load(_: Any, array: Any, index: Any, room: Any) -> Any:
    """Lanes from `index` on, along a contiguous last axis. Those beyond `room` are 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = _address(context, builder, signature.args, values, values[2])
        vector = context.get_value_type(signature.return_type)
        result = cgutils.alloca_once(builder, vector)
        # Some processors have no masked load, and take it a lane at a time.
        is_whole = builder.icmp_signed(">=", values[2], values[2].type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, ragged):
            with whole:
                builder.store(builder.load(source, align=1), result)
            with ragged:
                rest = _INT(1), _within(context, builder, values[2]), vector(None)
                part = _call(builder, f"masked.load.{_suffix(vector)}.p0", vector, source, *rest)
                builder.store(part, result)
        return builder.load(result)

    return _Lanes(array.dtype)(array, index, types.intp), lower


@intrinsic
def store(_: Any, array: Any, index: Any, room: Any, x: Any) -> Any:
    """The reverse of `load`, in the array's type. Lanes beyond `room` are dropped."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target = _address(context, builder, signature.args, values, values[2])
        lanes = _converted(context, builder, values[3], x, array.dtype)
        is_whole = builder.icmp_signed(">=", values[2], values[2].type(LANES))
        with builder.if_else(is_whole, likely=True) as (whole, ragged):
            with whole:
                builder.store(lanes, target, align=1)
            with ragged:
                rest = target, _INT(1), _within(context, builder, values[2])
                _call(builder, f"masked.store.{_suffix(lanes.type)}.p0", _VOID, lanes, *rest)

    return types.none(array, index, types.intp, x), lower


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """From an array whose last axis is `LANES` long, and is left out of `index`."""
    kind = _Lanes(array.dtype)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = _address(context, builder, signature.args, values, _ALL)
        return builder.load(source, align=1)

    return kind(array, index), lower


@intrinsic
def put(_: Any, array: Any, index: Any, x: Any) -> Any:
    """The reverse of `get`, in the array's type."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _converted(context, builder, values[2], x, array.dtype)
        builder.store(vector, _address(context, builder, signature.args, values, _ALL), align=1)

    return types.none(array, index, x), lower


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Begin to bring what `load` will want into the cache. The index may lie beyond the array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = builder.bitcast(
            _address(context, builder, signature.args, values), cgutils.voidptr_t
        )
        _call(builder, "prefetch.p0", _VOID, first, _INT(0), _INT(2), _INT(1))  # to read, in L2

    return types.none(array, index), lower
