"""Named options, defined once as pydantic fields. The command line and the reference pages derive from them."""

import numbers
import types
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from linkfit_scorer.errors import ParameterError, UnsupportedError
from linkfit_scorer.names import quote, suggestion


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | numbers.Number) else value


OneOrMore = BeforeValidator(_as_list)
Names = Annotated[list[str], OneOrMore]


class Options(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True, protected_namespaces=(), coerce_numbers_to_str=True)
    synonyms: ClassVar[Mapping[str, str]] = {}
    refused: ClassVar[
        Mapping[str, str]
    ] = {}  # Users may know these names from elsewhere. Each says what to do instead.

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        """Validate the given options. None stands for the default."""
        if not given:
            return _defaults(cls)
        values = {}
        for written, value in given.items():
            name = cls.field_name(written)
            if value is not None:
                values[name] = _as_choice(plain(value), _choices_by_key(cls, name))
        try:
            return cls(**values)
        except ValidationError as error:
            raise _parameter_error(error, values) from None

    @classmethod
    def field_name(cls, written: str) -> str:
        """Return the field that a name or its synonym stands for, and refuse any other name."""
        name = cls.synonyms.get(written, written)
        if name in cls.refused:
            raise UnsupportedError(f"{name} is not supported. {cls.refused[name]}")
        if name not in cls.model_fields:
            raise ParameterError(f"There is no parameter {quote(written)}. {suggestion(name, cls.model_fields)}")
        return name

    def given(self) -> dict[str, Any]:
        """Return the options that were set."""
        are_set = self.model_fields_set
        return {name: value for name, value in vars(self).items() if name in are_set}

    def changed(self, **changes: Any) -> Self:
        return self.of(self.given() | changes)


def _parameter_error(error: ValidationError, values: Mapping[str, Any]) -> ParameterError:
    """Put the last of pydantic's complaints into linkfit's words. That a value is no list or dict says the least."""
    faults = error.errors()
    fault = next((one for one in reversed(faults) if one["type"] not in ("list_type", "dict_type")), faults[-1])
    reason = fault["msg"].removeprefix("Value error, ")
    if not fault["loc"]:  # The fault lies between options, and not in one of them.
        return ParameterError(reason)
    name = str(fault["loc"][0])
    return ParameterError(f"{name} cannot be {quote(values.get(name))}. {reason.rstrip('.')}.")


def plain(value: Any) -> Any:
    """Return the value with arrays, frames and tuples as lists and dicts."""
    if type(value) in (str, int, float, bool):
        return value
    # Methods are looked up on the type, because pandas answers any name with the column or the label of that name.
    if hasattr(type(value), "as_data_frame"):
        value = value.as_data_frame()
    if hasattr(type(value), "columns") and hasattr(type(value), "to_dict"):
        return {str(name): plain(value[name].to_list()) for name in value.columns}
    if hasattr(type(value), "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | set):
        return [plain(item) for item in value]
    return value


def alternatives(annotation: Any) -> Iterator[Any]:
    """Yield the types that an annotation allows, apart from None."""
    if get_origin(annotation) is Annotated:
        yield from alternatives(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, types.UnionType):
        for part in get_args(annotation):
            yield from alternatives(part)
    elif annotation is not type(None):
        yield annotation


def choices(annotation: Any) -> list[Any]:
    """Return the literal values that an annotation allows."""
    literals = [allowed for allowed in alternatives(annotation) if get_origin(allowed) is Literal]
    return [choice for literal in literals for choice in get_args(literal)]


@cache
def _defaults(options_class: Any) -> Any:
    return options_class()


@cache
def _choices_by_key(options_class: Any, name: str) -> dict[str, Any]:
    annotation = options_class.model_fields[name].annotation
    return {_key(choice): choice for choice in choices(annotation)}


def _as_choice(value: Any, by_key: dict[str, Any]) -> Any:
    """Choices match whatever their case and underscores, as in H2O."""
    return by_key.get(_key(value), value) if by_key else value


def _key(choice: Any) -> str:
    return str(choice).lower().replace("_", "").removesuffix(".0")
