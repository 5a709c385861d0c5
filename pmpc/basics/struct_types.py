"""Teaches numba to read and write the block of a `Struct` in place."""

from functools import cache
from hashlib import sha256
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, typeof, types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, typeof_impl, unbox

from pmpc.basics.arrays import dtype_of
from pmpc.basics.structs import KernelType, Struct

_WORD = ir.IntType(64)


class StructType(types.Type):
    """The address of a block. The name changes with the layout, which keeps the cache true."""

    def __init__(self, name: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        super().__init__(f"{name}_{sha256(repr(fields).encode()).hexdigest()[:8]}")


@cache
def numba_type(kind: KernelType) -> Any:
    if kind.form == "number":
        return from_dtype(np.dtype(kind.item))
    if kind.form == "record":
        return typeof(np.zeros(1, dtype_of(kind.item))).dtype
    if kind.form == "array":
        return types.Array(numba_type(kind.item), kind.dimensions, "C", readonly=kind.is_read_only)
    fields = {name: (numba_type(own), word) for name, (own, word) in kind.item.fields.items()}
    kind.item._numba_type_ = StructType(kind.item.__name__, fields)  # where numba looks first
    return kind.item._numba_type_


@typeof_impl.register(Struct)
def _type_of(struct: Struct, _: Any) -> Any:
    return numba_type(KernelType("struct", type(struct)))


register_model(StructType)(models.OpaqueModel)


@unbox(StructType)
def _unbox(_: StructType, given: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(given, "_address")
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.fields[name][0] if name in struct.fields else None


def _word(builder: Any, block: Any, word: int, stored: Any) -> Any:
    """A pointer to one word of a block, as this LLVM type."""
    words = builder.bitcast(block, _WORD.as_pointer())
    return builder.bitcast(builder.gep(words, [_WORD(word)], inbounds=True), stored.as_pointer())


def _constant(builder: Any, pointer: Any) -> Any:
    """Load an address or a size. No kernel changes one, so loops need not read it again."""
    loaded = builder.load(pointer)
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


@lower_getattr_generic(StructType)
def _read(context: Any, builder: Any, struct: StructType, block: Any, name: str) -> Any:
    kind, word = struct.fields[name]
    if isinstance(kind, StructType):
        return _constant(builder, _word(builder, block, word, context.get_value_type(kind)))
    if isinstance(kind, types.Boolean):
        return builder.icmp_signed("!=", builder.load(_word(builder, block, word, _WORD)), _WORD(0))
    if not isinstance(kind, types.Array):
        return builder.load(_word(builder, block, word, context.get_value_type(kind)))

    item = context.get_data_type(kind.dtype)
    item_size = _WORD(context.get_abi_sizeof(item))
    sizes = range(word + 1, word + 1 + kind.ndim)
    shape = [_constant(builder, _word(builder, block, at, _WORD)) for at in sizes]
    strides = [item_size]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    data = _constant(builder, _word(builder, block, word, item.as_pointer()))
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None
    )
    return array._getvalue()


@lower_setattr_generic(StructType)
def _write(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (struct, given), (block, value) = signature.args, arguments
    kind, word = struct.fields[name]
    if not isinstance(kind, types.Number | types.Boolean):
        raise TypeError(f"a kernel may change what is in '{name}', but cannot replace it")
    value = context.cast(builder, value, given, kind)
    value = builder.zext(value, _WORD) if isinstance(kind, types.Boolean) else value
    builder.store(value, _word(builder, block, word, value.type))
