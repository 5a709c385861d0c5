"""Records of fixed size, which Python, the compiled kernels and the exported C all share.

A `Struct` lists its fields as a dataclass does. It keeps its numbers, and the addresses and shapes
of its arrays, in one block of words. A kernel gets only the address of that block, so a call costs
the same however many fields there are.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform, get_args, get_origin

import numpy as np

from pmpc.basics.arrays import ArrayKind, Record, Table, dtype_of


class KernelType(NamedTuple):
    """What a kernel knows of an annotation."""

    form: str  # "number", "array", "record" or "struct"
    item: Any  # the number's type, the array's `KernelType` of item, or the class
    dimensions: int = 0
    is_read_only: bool = False


@cache
def kind_of(annotation: Any) -> KernelType | None:
    """None for an annotation that no kernel can take."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation in (float, int, bool, complex):
        return KernelType("number", annotation)
    if isinstance(annotation, type) and issubclass(annotation, Struct):
        return KernelType("struct", annotation)
    if origin is Record:
        return KernelType("record", arguments[0])
    if origin is Table:
        return KernelType("array", KernelType("record", arguments[0]), 1)
    if origin is tuple and (item := kind_of(arguments[0])) and item.form == "struct":
        return KernelType("array", item, 1)
    for each in getattr(annotation, "__metadata__", ()):
        if isinstance(each, ArrayKind):
            return KernelType(
                "array", KernelType("number", each.dtype), each.dimensions, each.is_read_only
            )
    return None


class Field(NamedTuple):
    kind: KernelType
    word: int  # its place in the block


class _Number:
    """Reads a number from the block."""

    def __init__(self, field: Field) -> None:
        self._word, self._type = field.word, field.kind.item

    def __get__(self, struct: "Struct", _: Any = None) -> Any:
        if self._type is float:
            return vars(struct)["_floats"][self._word]
        return self._type(vars(struct)["_words"][self._word])


@dataclass_transform(eq_default=False)
class Struct:
    """The base class of records. A field that is left out is its default, or else 0 or empty.

    A field whose type no kernel can take, such as a name, is kept for Python alone.
    """

    fields: ClassVar[dict[str, Field]]  # those that kernels see
    _names: ClassVar[tuple[str, ...]]
    _defaults: ClassVar[dict[str, Any]]
    _size: ClassVar[int]

    def __init_subclass__(cls) -> None:
        annotations = vars(cls)["__annotations__"]
        cls._names, cls.fields, cls._size = tuple(annotations), {}, 0
        cls._defaults = {name: vars(cls)[name] for name in annotations if name in vars(cls)}
        for name, annotation in annotations.items():
            if (kind := kind_of(annotation)) is None:
                continue
            cls.fields[name] = Field(kind, cls._size)
            cls._size += 1 + kind.dimensions
            if kind.form == "number":
                setattr(cls, name, _Number(cls.fields[name]))

    def __init__(self, *values: Any, **named: Any) -> None:
        words = np.zeros(self._size, dtype=np.int64)
        vars(self).update(_words=words, _floats=words.view(np.float64), _address=_address(words))
        given = self._defaults | dict(zip(self._names, values, strict=False)) | named
        for name, value in given.items():
            setattr(self, name, value)
        for name, (kind, _) in self.fields.items():
            if kind.form != "number" and given.get(name) is None:
                setattr(self, name, _empty(kind))

    def __setattr__(self, name: str, value: Any) -> None:
        own = vars(self)
        if name not in self.fields:
            assert name in self._names, f"{type(self).__name__} has no field {name}"
            own[name] = value
            return
        kind, word = self.fields[name]
        if kind.form == "number":
            own["_floats" if kind.item is float else "_words"][word] = value
        elif value is None:
            return
        elif kind.form == "struct":
            assert isinstance(value, kind.item), f"{name} must be a {kind.item.__name__}"
            own[name], own["_words"][word] = value, vars(value)["_address"]
        else:
            array = _as_array(kind, value)
            assert array.ndim == kind.dimensions, f"{name} has the shape {array.shape}"
            own[name] = tuple(value) if kind.item.form == "struct" else array
            own[f"_array_{name}"] = array
            own["_words"][word : word + 1 + array.ndim] = _address(array), *array.shape

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._names if hasattr(self, name)}

    def replace(self, **changes: Any) -> Self:
        """A record with these fields changed. It shares the other arrays and records."""
        return type(self)(**(self.as_dict() | changes))

    def __reduce__(self) -> Any:
        return _rebuilt, (type(self), self.as_dict())

    def number(self, name: str) -> Any:
        """A field that is a float, as an array of one value through which it can be changed."""
        word = self.fields[name].word
        return vars(self)["_floats"][word : word + 1]

    def blocks(self) -> Iterator[Any]:
        """Every array that holds some of its state, those of the records in it too."""
        yield vars(self)["_words"]
        for name, (kind, _) in self.fields.items():
            if kind.form == "struct":
                yield from getattr(self, name).blocks()
            elif kind.form == "array" and kind.item.form == "struct":
                yield from (block for each in getattr(self, name) for block in each.blocks())
            elif kind.form == "array":
                yield getattr(self, name)


# The default of a field that holds an array or a record, and that may be left out.
EMPTY: Any = None


def _rebuilt(kind: type[Struct], values: dict[str, Any]) -> Struct:
    return kind(**values)


def _address(array: Any) -> int:
    return int(array.ctypes.data)


def _as_array(kind: KernelType, value: Any) -> Any:
    if kind.item.form == "struct":
        return np.array([vars(each)["_address"] for each in value], dtype=np.int64)
    dtype = dtype_of(kind.item.item) if kind.item.form == "record" else kind.item.item
    return np.asarray(value, dtype=dtype, order="C")


@cache
def _empty(kind: KernelType) -> Any:
    """Nothing is ever written to an empty array, or to a record that was left out."""
    if kind.form == "struct":
        return kind.item()
    if kind.item.form == "struct":
        return ()
    return np.zeros((0,) * kind.dimensions, _as_array(kind, []).dtype)
