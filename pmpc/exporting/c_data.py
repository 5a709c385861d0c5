"""Writes a controller's records as C: its design as constants, and the layout of its memory.

No constant holds an address, so all of them can stay in flash. The records are filled in when a
controller starts, and again if its memory moves or it takes the design for another timing.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pmpc.basics.structs import KernelType, Struct
from pmpc.control.cabinet import Cabinet
from pmpc.exporting.c_types import SIZES, literal, stored_name

# How long the content of a part lasts: for ever, for a run, or while one design is in use.
_CONSTANT, _RUN, _DESIGN = range(3)
_LASTS = {
    **dict.fromkeys(("region.memory", "region.inputs", "link"), _RUN),
    "region.work": _DESIGN,
}
_WIDTH = 100


class _Leaf(NamedTuple):
    """A number or an array."""

    place: str  # in C
    name: str
    kind: KernelType
    value: Any
    lasts: int


def _leaves(struct: Struct, place: str, path: str, lasts: int) -> Iterator[_Leaf]:
    for field, (kind, _) in struct.fields.items():
        value, own = getattr(struct, field), f"{path}.{field}".lstrip(".")
        name, own_lasts = own.removeprefix("region.").replace(".", "_"), _LASTS.get(own, lasts)
        if kind.form == "struct":
            yield from _leaves(value, f"{place}.{field}", own, own_lasts)
            continue
        yield _Leaf(f"{place}.{field}", name, kind, value, own_lasts)
        if kind.form == "array" and kind.item.form == "struct":
            for at, each in enumerate(value):
                yield from _leaves(each, f"own->{name}[{at}]", f"{own}.{at}", own_lasts)


class DesignData:
    """The C for some cabinets, which differ only in the timing that they are designed for."""

    def __init__(self, cabinets: Sequence[Cabinet]) -> None:
        self._designs = [list(_leaves(each, "own->cabinet", "", _CONSTANT)) for each in cabinets]
        self._constants: dict[tuple[str, bytes], str] = {}
        self._definitions: list[str] = []
        indices = (
            leaf.value.max(initial=0)
            for leaves in self._designs
            for leaf in leaves
            if leaf.kind.form == "array" and stored_name(leaf.kind.item) == "Index"
        )
        self.index_type = "uint16_t" if max(indices) < 2**16 else "int32_t"

    def text(self) -> str:
        first = self._designs[0]
        lasting = [leaf for leaf in first if leaf.lasts == _RUN]
        bound = [[self._binding(leaf, at) for leaf in own] for at, own in enumerate(self._designs)]
        common = set(bound[0]).intersection(*bound)
        functions = [
            _function("Give the memory its first content.", "start_run", self._start(lasting, 0)),
            _function(
                "Point the records at all that the designs have in common.",
                "bind_common",
                (line for lines in bound[0] if lines in common for line in lines),
            ),
        ]
        for at, own in enumerate(self._designs):
            rest = (line for lines in bound[at] if lines not in common for line in lines)
            fresh = self._start([leaf for leaf in own if leaf.lasts == _DESIGN], at)
            functions += [_function("", f"bind_{at}", rest), _function("", f"start_{at}", fresh)]
        return "\n\n".join([self._layout(), *self._definitions, *functions]) + "\n"

    def _layout(self) -> str:
        tables: dict[str, tuple[str, int]] = {}
        for leaf in (leaf for own in self._designs for leaf in own if _holds_structs(leaf)):
            count = max(len(leaf.value), tables.get(leaf.name, ("", 1))[1])
            tables[leaf.name] = stored_name(leaf.kind.item), count
        lines = [
            "typedef struct {",
            "    void *home; /* where the memory lay when its records were filled in */",
            "    int design; /* the number of the design that they were filled in for */",
            "    Cabinet cabinet;",
            *(f"    {item} {name}[{count}];" for name, (item, count) in tables.items()),
            *(f"    {line}" for line in _members(self._designs[0], _RUN)),
            "    union { /* Only one design is in use at a time. */",
        ]
        for at, own in enumerate(self._designs):
            members = (f"            {line}" for line in _members(own, _DESIGN))
            lines += ["        struct {", *members, f"        }} design_{at};"]
        return "\n".join([*lines, "    } room;", "} Storage;"])

    def _binding(self, leaf: _Leaf, design: int) -> tuple[str, ...]:
        """The lines that set what a step never changes."""
        if leaf.kind.form == "number":
            return (f"{leaf.place} = {literal(leaf.value)};",) * (leaf.lasts == _CONSTANT)
        if _holds_structs(leaf):
            where, shape = f"own->{leaf.name}", (len(leaf.value),)
        else:
            where, shape = self._home(leaf, design), leaf.value.shape
        sizes = ", ".join(map(str, shape))
        assert len(shape) <= len(SIZES)
        return (f"{leaf.place} = ({stored_name(leaf.kind)}){{{where}, {sizes}}};",)

    def _home(self, leaf: _Leaf, design: int) -> str:
        if not leaf.value.size:
            return "(void *)own"
        if leaf.lasts == _CONSTANT:
            return f"({stored_name(leaf.kind.item)} *){self._constant(leaf, design)}"
        return f"own->{'' if leaf.lasts == _RUN else f'room.design_{design}.'}{leaf.name}"

    def _start(self, leaves: Sequence[_Leaf], design: int) -> Iterator[str]:
        """The arrays have been set to 0 before."""
        for leaf in (each for each in leaves if not _holds_structs(each)):
            if leaf.kind.form == "number":
                yield f"{leaf.place} = {literal(leaf.value)};"
                continue
            home, items = self._home(leaf, design), _items(leaf.value)
            set_apart = [(at, each) for at, each in enumerate(items) if each not in ("0", "false")]
            if len(set(items)) == 1 and set_apart:
                cast = f"({stored_name(leaf.kind.item)})" * (leaf.kind.item.form == "record")
                yield f"for (int i = 0; i < {len(items)}; i++) {home}[i] = {cast}{items[0]};"
            elif len(set_apart) == 1 and leaf.kind.item.form == "number":
                yield f"{home}[{set_apart[0][0]}] = {set_apart[0][1]};"
            elif set_apart:
                yield f"memcpy({home}, {self._constant(leaf, design)}, sizeof {home});"

    def _constant(self, leaf: _Leaf, design: int) -> str:
        """The name of a constant array with this content."""
        item, items = stored_name(leaf.kind.item), _items(leaf.value)
        if (key := (item, ",".join(items).encode())) not in self._constants:
            self._constants[key] = name = f"{leaf.name}_{design}"
            rows, row = list[str](), "   "
            for each in items:
                if len(row) + len(each) + 2 > _WIDTH:
                    rows, row = [*rows, row], "   "
                row += f" {each},"
            lines = [f"static const {item} {name}[{len(items)}] = {{", *rows, row, "};"]
            self._definitions.append("\n".join(lines))
        return self._constants[key]


def _holds_structs(leaf: _Leaf) -> bool:
    return leaf.kind.form == "array" and leaf.kind.item.form == "struct"


def _members(leaves: Sequence[_Leaf], lasts: int) -> Iterator[str]:
    for leaf in leaves:
        is_stored = leaf.kind.form == "array" and not _holds_structs(leaf) and leaf.value.size
        if is_stored and leaf.lasts == lasts:
            yield f"{stored_name(leaf.kind.item)} {leaf.name}[{leaf.value.size}];"


def _items(array: Any) -> list[str]:
    values = np.ravel(array).tolist()
    if array.dtype.names:
        return [f"{{{', '.join(map(literal, row))}}}" for row in values]
    return [literal(each) if each != 0 or isinstance(each, bool) else "0" for each in values]


def _function(about: str, name: str, lines: Iterator[str]) -> str:
    body = [f"    {line}" for line in lines] or ["    (void)own;"]
    return "\n".join(
        [*[f"/* {about} */"] * bool(about), f"static void {name}(Storage *own)", "{", *body, "}"]
    )
