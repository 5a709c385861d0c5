"""The base of all settings: frozen, strictly checked, and with errors in plain words."""

import typing
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from math import isfinite
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from pmpc.basics.errors import InputError, suggestion

_nested = ContextVar("nested", default=False)


def _plain(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number")
    if isinstance(value, float) and not isfinite(value):
        raise ValueError("give a finite number")
    return value


Number = Annotated[float, BeforeValidator(_plain), Field(allow_inf_nan=False, gt=-1e12, lt=1e12)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_plain), Field(ge=0, lt=10**12)]
Count = Annotated[Whole, Field(ge=1)]


class Settings(BaseModel):
    """A table of a scenario. Bad values raise InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        # Only the outermost table knows the whole path of a bad key.
        if _nested.get():
            super().__init__(**values)
            return
        token = _nested.set(True)
        try:
            super().__init__(**values)
        except ValidationError as error:
            # A misspelt key also shows up as a missing one. The misspelling is the cause.
            first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
            raise InputError(_explain(type(self), first)) from None
        finally:
            _nested.reset(token)

    @model_validator(mode="before")
    @classmethod
    def _fold_case(cls, values: Any) -> Any:
        """A word from a fixed choice may be in any case, and padded."""
        if not isinstance(values, Mapping):
            return values
        words = {
            key
            for key, field in cls.model_fields.items()
            if any(isinstance(part, str) for part in _parts(field.annotation))
        }
        return {
            key: value.strip().lower() if key in words and isinstance(value, str) else value
            for key, value in values.items()
        }


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in typing.get_args(annotation):
        yield from _parts(argument)


def _tables(annotation: Any) -> list[type[Settings]]:
    return [p for p in _parts(annotation) if isinstance(p, type) and issubclass(p, Settings)]


def _explain(root: type[Settings], error: Mapping[str, Any]) -> str:
    tables, path, kinds = [root], [], {}
    for step in error["loc"]:
        kinds = {t.model_fields["kind"].default: t for t in tables if "kind" in t.model_fields}
        if len(tables) > 1 and step in kinds:
            tables = [kinds[step]]
            continue
        path.append(str(step))
        if step in tables[0].model_fields:
            tables = _tables(tables[0].model_fields[step].annotation) or tables
    key, value = ".".join(path), error["input"]
    match error["type"]:
        case "extra_forbidden":
            homes = [
                name
                for name, field in root.model_fields.items()
                if any(path[-1] in table.model_fields for table in _tables(field.annotation))
            ]
            if homes and path[0] not in homes:
                places = " or ".join(f"[{home}]" for home in reversed(homes))
                return f"unknown key '{key}'; it belongs under {places}"
            return f"unknown key '{key}'; {suggestion(path[-1], tables[0].model_fields)}"
        case "missing":
            return f"{key} is missing"
        case "union_tag_not_found":
            return f"{key}.kind is missing; choose from {', '.join(kinds)}"
        case "union_tag_invalid":
            tag = error["ctx"]["tag"]
            return f"{key}.kind is '{tag}'; {suggestion(tag, kinds)}"
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if isinstance(value, Mapping) and error["type"] == "value_error":
        return f"{key}: {cause}" if key else cause
    return f"{key} is {repr(value)[:60]}: {cause}"
