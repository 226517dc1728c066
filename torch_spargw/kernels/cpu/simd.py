"""A vector type for Numba, so that hot loops are vector code by construction.

LLVM's own vectoriser gives up on several of our loops and picks half-width registers for the rest.
A `Vec` is `LANES` numbers, which LLVM maps to whatever the processor has. Arithmetic works on it as on
scalars, and a scalar operand is broadcast. The body of each function here says what its instructions do.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, extending, types

from .pointers import Floats, Pointer, item_address, native, tagged

FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
# One register with AVX-512 or AVX2, two with NEON; eight accumulators always fit the register file.
LANES = 16 if "+avx512f" in FEATURES.split(",") else 8

Vec: TypeAlias = Any
_FLAGS = ("contract", "nnan", "nsz")
_I32 = ir.IntType(32)
_INTS, _FLOATS = ir.VectorType(_I32, LANES), ir.VectorType(ir.FloatType(), LANES)


class VecType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"SparGWVec({dtype})")


@extending.register_model(VecType)
class _VecModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, vec: VecType) -> None:
        super().__init__(manager, vec, ir.VectorType(manager.lookup(vec.dtype).get_value_type(), LANES))


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTS, order))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vec: VecType) -> Any:
    if isinstance(kind, VecType):
        return value
    blank = ir.Constant(context.get_value_type(vec), None)
    scalar = context.cast(builder, value, kind, vec.dtype)
    return _shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), blank, [0] * LANES)


def _first_vec(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VecType)), None)


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """For `emit(builder, *vectors)`."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vec = _first_vec(*signature.args)
        return emit(
            builder, *(_broadcast(context, builder, *both, vec) for both in zip(values, signature.args))
        )

    return code


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    def call(builder: Any, u: Any) -> Any:
        full = f"llvm.{name}.v{LANES}f{32 if u.type == _FLOATS else 64}"
        known = builder.module.globals.get(full)
        return builder.call(
            known or ir.Function(builder.module, ir.FunctionType(u.type, [u.type]), full), [u]
        )

    return call


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, u, v: getattr(builder, name)(u, v, flags=_FLAGS)


def _where_less(builder: Any, u: Any, v: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", u, v), yes, no)


def _smaller(builder: Any, u: Any, v: Any) -> Any:
    return _where_less(builder, u, v, u, v)


_add, _sub, _mul, _div = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))
for _function, _emit in zip(("add", "iadd", "sub", "mul", "truediv"), (_add, _add, _sub, _mul, _div)):
    for _kinds in ((VecType, types.Any), (types.Number, VecType)):
        native(lambda u, v: _first_vec(u, v), _on_vectors(_emit), *_kinds)(getattr(operator, _function))


@native(lambda u, v: u, _on_vectors(_smaller))
def minimum(u: Vec, v: Vec) -> Vec:
    return np.minimum(u, v)


@native(lambda u, v: u, _on_vectors(lambda builder, u, v: _where_less(builder, v, u, u, v)))
def maximum(u: Vec, v: Vec) -> Vec:
    return np.maximum(u, v)


@native(lambda u, v, yes, no: u, _on_vectors(_where_less))
def where_less(u: Vec, v: Vec, yes: Vec, no: Vec) -> Vec:
    return np.asarray(np.where(u < v, yes, no), u.dtype)


@native(lambda u: u, _on_vectors(_llvm("fabs")))
def absolute(u: Vec) -> Vec:
    return np.abs(u)


@native(lambda u: u, _on_vectors(_llvm("sqrt")))
def root(u: Vec) -> Vec:
    return np.sqrt(u)


def _lanes_below(builder: Any, u: Any, v: Any) -> Any:
    return builder.zext(builder.bitcast(builder.fcmp_ordered("<", u, v), ir.IntType(LANES)), ir.IntType(64))


@native(lambda u, v: types.int64, _on_vectors(_lanes_below))
def lanes_below(u: Vec, v: Vec) -> int:
    """A bit for each lane in which u < v."""
    return int((u < v) @ 2 ** np.arange(LANES))


@native(
    lambda bits: types.int64, lambda context, builder, _, values: builder.cttz(values[0], ir.IntType(1)(0))
)
def first_lane(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def _reduction(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def reduce(builder: Any, u: Any) -> Any:
        for step in (LANES >> k for k in range(1, LANES.bit_length())):
            u = emit(builder, u, _shuffle(builder, u, u, [k ^ step for k in range(LANES)]))
        return builder.extract_element(u, _I32(0))

    return _on_vectors(reduce)


@native(lambda u: u.dtype, _reduction(_add))
def total(u: Vec) -> float:
    return u.sum()  # type: ignore[no-any-return]


@native(lambda u: u.dtype, _reduction(_smaller))
def least(u: Vec) -> float:
    return u.min()  # type: ignore[no-any-return]


def _polynomial(builder: Any, u: Any, terms: tuple[float, ...]) -> Any:
    """From the highest power down."""
    found = _FLOATS([terms[0]] * LANES)
    for term in terms[1:]:
        found = _add(builder, _mul(builder, found, u), _FLOATS([term] * LANES))
    return found


def _exp(builder: Any, u: Any) -> Any:
    whole = _llvm("rint")(builder, _polynomial(builder, u, (1.442695041, 0.0)))
    rest = _add(builder, _polynomial(builder, whole, (-0.693147181, 0.0)), u)
    series = builder.bitcast(_polynomial(builder, rest, (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0)), _INTS)
    return builder.bitcast(
        builder.add(series, builder.shl(builder.fptosi(whole, _INTS), _INTS([23] * LANES))), _FLOATS
    )


@native(lambda u: u, _on_vectors(_exp))
def exp(u: Vec) -> Vec:
    """For float32 within [-87, 87], to a relative error of 3e-6."""
    return np.exp(u)


def _log(builder: Any, u: Any) -> Any:
    bits, shift = builder.bitcast(u, _INTS), _INTS([23] * LANES)
    whole = builder.ashr(builder.sub(bits, _INTS([0x3F3504F3] * LANES)), shift)  # the bits of 1 / sqrt(2)
    rest = builder.bitcast(builder.sub(bits, builder.shl(whole, shift)), _FLOATS)
    ratio = _div(builder, _polynomial(builder, rest, (1.0, -1.0)), _polynomial(builder, rest, (1.0, 1.0)))
    series = _mul(
        builder, ratio, _polynomial(builder, _mul(builder, ratio, ratio), (2 / 7, 2 / 5, 2 / 3, 2.0))
    )
    return _add(builder, _polynomial(builder, builder.sitofp(whole, _FLOATS), (0.693147181, 0.0)), series)


@native(lambda u: u, _on_vectors(_log))
def log(u: Vec) -> Vec:
    """For positive float32 of normal size."""
    return np.log(u)


@native(
    lambda count: types.int64, lambda c, b, s, v: b.and_(b.add(v[0], v[0].type(LANES - 1)), v[0].type(-LANES))
)
def padded(count: int) -> int:
    """A 64-bit count, rounded up to whole vectors."""
    return (count + LANES - 1) & -LANES


@native(
    lambda pointer, value: VecType(pointer.dtype),
    lambda c, b, s, v: _broadcast(c, b, v[1], s.args[1], s.return_type),
)
def splat(pointer: Any, value: float) -> Vec:
    """`value` in every lane, in the precision of the pointer's items."""
    return np.full(LANES, value, pointer.dtype)


@native(lambda: VecType(types.float32), lambda *_: _FLOATS([float(k) for k in range(LANES)]))
def lane_numbers() -> Vec:
    return np.arange(LANES, dtype=np.float32)


def _read(builder: Any, address: Any, dtype: Any) -> Any:
    kind = ir.VectorType(address.type.pointee, LANES).as_pointer()
    return tagged(builder.load(builder.bitcast(address, kind), align=4), dtype)


def _write(builder: Any, value: Any, address: Any, dtype: Any) -> None:
    tagged(builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4), dtype)


@native(
    lambda pointer, k: VecType(pointer.dtype),
    lambda c, b, s, v: _read(b, item_address(c, b, s, v), s.args[0].dtype),
)
def load(pointer: Pointer[float], k: int) -> Vec:
    return np.take(pointer, range(k, k + LANES))  # type: ignore[call-overload]


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    dtype = signature.args[0].dtype
    vector = _broadcast(context, builder, values[2], signature.args[2], VecType(dtype))
    _write(builder, vector, item_address(context, builder, signature, values), dtype)


@native(lambda pointer, k, value: types.none, _store)
def store(pointer: Pointer[float], k: int, value: Vec) -> None:
    pointer[np.arange(k, k + LANES)] = value


def _tile(context: Any, builder: Any, dtype: Any, pointer: Any, stride: Any) -> list[Any]:
    """The addresses of LANES rows."""
    first = builder.bitcast(pointer, context.get_data_type(dtype).as_pointer())
    return [builder.gep(first, [builder.mul(stride, stride.type(k))]) for k in range(LANES)]


def _fold(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype = signature.args[0].dtype
        rows = [_read(builder, row, dtype) for row in _tile(context, builder, dtype, values[0], _I32(LANES))]
        while len(rows) > 1:
            both = zip(rows[::2], rows[1::2])
            halves = (
                [_shuffle(builder, u, v, [*range(odd, 2 * LANES, 2)]) for odd in (0, 1)] for u, v in both
            )
            rows = [emit(builder, *half) for half in halves]
        return rows[0]

    return code


@native(lambda tile: VecType(types.float32), _fold(_add))
def row_totals(tile: Floats) -> Vec:
    """Of a LANES x LANES tile, for a quarter of what `total` of each row would cost."""
    return np.array([total(load(tile, k * LANES)) for k in range(LANES)])


@native(lambda tile: VecType(types.float32), _fold(_smaller))
def row_minima(tile: Floats) -> Vec:
    return np.array([least(load(tile, k * LANES)) for k in range(LANES)])


def _transpose(context: Any, builder: Any, signature: Any, values: Any) -> None:
    dtype, half = signature.args[0].dtype, LANES // 2
    source, target = (_tile(context, builder, dtype, *both) for both in (values[:2], values[2:]))
    rows = [_read(builder, row, dtype) for row in source]
    weave = [k // 2 + LANES * (k % 2) for k in range(LANES)]
    for _ in range(half.bit_length()):
        rows = [
            _shuffle(builder, rows[k], rows[k + half], [w + shift for w in weave])
            for k in range(half)
            for shift in (0, half)
        ]
    for row, address in zip(rows, target):
        _write(builder, row, address, dtype)


@native(lambda source, source_stride, target, target_stride: types.none, _transpose)
def transpose(source: Pointer[float], source_stride: int, target: Pointer[float], target_stride: int) -> None:
    """A LANES x LANES tile, through registers."""
    for k, row in enumerate(np.array([load(source, k * source_stride) for k in range(LANES)]).T):
        store(target, k * target_stride, row)
