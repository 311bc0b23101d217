"""Flags made from the definitions of options, and their text turned back into values."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, get_origin

import click
from pydantic.fields import FieldInfo

from linkfit.options import Options, alternatives, choices
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote

_BOOLEAN_WORDS = ("true", "false", "yes", "no", "0", "1")
_BOOLEAN_METAVAR = "[BOOL]"
# The value of these options is a table, so their flags may name a file.
_TABLES = ("beta_constraints", "linear_constraints", "plug_values", "initial_random_effects", "initial_t_matrix")


def flag_name(name: str) -> str:
    return "--" + name.rstrip("_").replace("_", "-")


def option_flags(*groups: type[Options], without: Iterable[str] = ()) -> Callable[[Any], Any]:
    """Give a command a flag for each field of these groups. It receives their texts, which `values_of` parses."""
    fields = _fields(groups)
    order = dict.fromkeys(name for group in groups for name in group.model_fields if name not in without)

    def decorate(command: Any) -> Any:
        for name in reversed(order):  # Help lists first the option that was added last.
            field = fields[name]
            add_option = click.option(flag_name(name), name, multiple=True, metavar=_metavar(field), help=_help(field))
            command = add_option(command)
        return command

    return decorate


def _fields(groups: tuple[type[Options], ...]) -> dict[str, FieldInfo]:
    """Where several groups have a field of one name, the first group's counts."""
    return {name: field for group in reversed(groups) for name, field in group.model_fields.items()}


def _types(field: FieldInfo) -> set[Any]:
    """List the types that a field allows, with `list` standing for `list[str]` and so on."""
    return {get_origin(kind) or kind for kind in alternatives(field.annotation)}


def _metavar(field: FieldInfo) -> str:
    types = _types(field)
    if types == {bool}:
        return _BOOLEAN_METAVAR
    if dict in types:
        return "KEY=VALUE"
    return "A,B" if list in types else "VALUE"


def _help(field: FieldInfo) -> str:
    text = str(field.description)
    allowed = choices(field.annotation)
    if allowed and dict not in _types(field):
        text += f" One of: {', '.join(map(str, allowed))}."
    return text.replace("`", "")


class FlexibleCommand(click.Command):
    """Takes underscores for dashes, and a boolean as --standardize, --standardize false or --no-standardize."""

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        metavars = {flag: parameter.metavar for parameter in self.params for flag in parameter.opts}
        pairs = zip(arguments, [*arguments[1:], ""], strict=False)
        respelled = [_respelled(argument, following, metavars) for argument, following in pairs]
        return super().parse_args(context, respelled)


def _respelled(argument: str, following: str, metavars: Mapping[str, str | None]) -> str:
    """Spell an argument as click expects it. `metavars` has a key for every flag of the command."""
    flag, equals, value = argument.partition("=")
    if flag.startswith("--"):
        dashed = flag_name(flag[2:])
        if _affirmed(dashed) in metavars:
            flag = dashed
    if equals:
        return f"{flag}={value}"
    if flag not in metavars and metavars.get(_affirmed(flag)) == _BOOLEAN_METAVAR:
        return f"{_affirmed(flag)}=false"
    if metavars.get(flag) == _BOOLEAN_METAVAR and following.lower() not in _BOOLEAN_WORDS:
        return f"{flag}=true"
    return flag


def _affirmed(flag: str) -> str:
    return flag.replace("--no-", "--")


def values_of(given: Mapping[str, Any], *groups: type[Options]) -> dict[str, Any]:
    """Parse the flags that were given and belong to these groups. The groups check the values later."""
    fields = _fields(groups)
    return {name: _value(name, texts, fields[name]) for name, texts in given.items() if name in fields and texts}


def names(texts: Iterable[str]) -> list[Any]:
    """Split each text at its commas. Names that hold commas can be given as a JSON list."""
    items: list[Any] = []
    for text in texts:
        if _is_json(text):
            items.extend(from_json(text))
        else:
            items.extend(item.strip() for item in text.split(",") if item)
    return items


def from_json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ParameterError(f"{quote(text)} is not valid JSON.") from None


def _is_json(text: str) -> bool:
    return text[:1] + text[-1:] in ("[]", "{}")


def _value(name: str, texts: tuple[str, ...], field: FieldInfo) -> Any:
    """A flag may be repeated. Lists and mappings gather every text, and any other value is the last text."""
    types = _types(field)
    last = texts[-1]
    if name in _TABLES and _is_file_name(last):
        from linkfit.data.read import read

        return read(last, header=True)
    if name == "derived":
        return {key: value for text in texts for key, value in _definitions(text).items()}
    if dict in types and (name in ("monotone", "fixed") or any("=" in text or _is_json(text) for text in texts)):
        has_list_values = name == "levels"
        return {key: value for text in texts for key, value in _mapping(text, has_list_values).items()}
    if name == "interaction_pairs" and not _is_json(last):
        return [pair.split(":") for pair in names(texts)]
    return names(texts) if list in types else last


def _is_file_name(text: str) -> bool:
    return not _is_json(text) and ("=" not in text or Path(text).exists())


def _mapping(text: str, has_list_values: bool) -> dict[str, Any]:
    """Parse a JSON object, or A=1,B=2. With `has_list_values`, the commas belong to one value, as in A=x,y."""
    if text.startswith("{"):
        return from_json(text)
    mapping = {}
    for pair in [text] if has_list_values else text.split(","):
        key, equals, value = pair.partition("=")
        if not equals:
            raise ParameterError(f"{quote(text)} must be KEY=VALUE pairs, or JSON.")
        mapping[key.strip()] = names([value]) if has_list_values else value
    return mapping


def _definitions(text: str) -> dict[str, Any]:
    """Parse a JSON object, or one NAME=EXPRESSION, whose commas are its own."""
    if text.startswith("{"):
        return from_json(text)
    name, equals, expression = text.partition("=")
    if not equals:
        raise ParameterError(f"{quote(text)} must be NAME=EXPRESSION, or JSON.")
    return {name.strip(): expression.strip()}
