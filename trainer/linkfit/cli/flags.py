"""Flags made from the definitions of options, and their text turned back into values."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, get_origin

import click

from linkfit.options import Options, alternatives, choices
from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import quote

_BOOLEANS = ("true", "false", "yes", "no", "0", "1")
_TABLES = ("beta_constraints", "plug_values", "initial_random_effects", "initial_t_matrix")  # which may name a file


def _shapes(annotation: Any) -> set[Any]:
    return {get_origin(kind) or kind for kind in alternatives(annotation)}


def flag_name(name: str) -> str:
    return "--" + name.rstrip("_").replace("_", "-")


def option_flags(*groups: type[Options], without: Iterable[str] = ()) -> Callable[[Any], Any]:
    fields = {name: field for group in reversed(groups) for name, field in group.model_fields.items()}
    order = dict.fromkeys(name for group in groups for name in group.model_fields if name not in without)

    def decorate(command: Any) -> Any:
        for name in reversed(order):
            field, shapes = fields[name], _shapes(fields[name].annotation)
            listed = (
                f" One of: {', '.join(map(str, options))}."
                if (options := choices(field.annotation)) and dict not in shapes
                else ""
            )
            shape = (
                "[BOOL]"
                if shapes == {bool}
                else "KEY=VALUE"
                if dict in shapes
                else "A,B"
                if list in shapes
                else "VALUE"
            )
            declare = click.option(
                flag_name(name),
                name,
                multiple=True,
                metavar=shape,
                help=f"{field.description}{listed}".replace("`", ""),
            )
            command = declare(command)
        return command

    return decorate


class FlexibleCommand(click.Command):
    """Takes underscores for dashes, and a boolean as --standardize, --standardize false or --no-standardize."""

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        known = {flag: parameter for parameter in self.params for flag in parameter.opts}
        booleans = {flag for flag, parameter in known.items() if parameter.metavar == "[BOOL]"}
        spelled = []
        for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
            flag, equals, value = argument.partition("=")
            flag = (
                flag_name(flag[2:])
                if flag.startswith("--") and flag_name(flag[2:]).replace("--no-", "--") in known
                else flag
            )
            if flag.replace("--no-", "--") in booleans and flag not in known and not equals:
                flag, equals, value = flag.replace("--no-", "--"), "=", "false"
            elif flag in booleans and not equals and following.lower() not in _BOOLEANS:
                equals, value = "=", "true"
            spelled.append(flag + equals + value)
        return super().parse_args(context, spelled)


def values_of(given: Mapping[str, Any], *groups: type[Options]) -> dict[str, Any]:
    """Those of these groups' flags that were given."""
    fields = {name: field for group in reversed(groups) for name, field in group.model_fields.items()}
    return {
        name: _value(name, texts, _shapes(fields[name].annotation))
        for name, texts in given.items()
        if name in fields and texts
    }


def names(texts: Iterable[str]) -> list[Any]:
    """Separated by commas; or as a JSON list, for names that hold commas."""
    return [
        item
        for text in texts
        for item in (from_json(text) if _is_json(text) else map(str.strip, filter(None, text.split(","))))
    ]


def from_json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise ParameterError(f"{quote(text)} is not valid JSON.") from None


def _is_json(text: str) -> bool:
    return text[:1] + text[-1:] in ("[]", "{}")


def _value(name: str, texts: tuple[str, ...], shapes: set[Any]) -> Any:
    if name in _TABLES and not _is_json(texts[-1]) and ("=" not in texts[-1] or Path(texts[-1]).exists()):
        from linkfit.data.read import read

        return read(texts[-1], header=True)
    if dict in shapes and any("=" in text or _is_json(text) for text in texts):
        return {key: value for text in texts for key, value in _pairs(text, is_listed=name == "levels").items()}
    if name == "interaction_pairs" and not _is_json(texts[-1]):
        return [pair.split(":") for pair in names(texts)]
    return names(texts) if list in shapes else texts[-1]


def _pairs(text: str, is_listed: bool) -> dict[str, Any]:
    if text.startswith("{"):
        return from_json(text)
    pairs = [part.partition("=") for part in ([text] if is_listed else text.split(","))]
    if not all(equals for _, equals, _ in pairs):
        raise ParameterError(f"{quote(text)} must be KEY=VALUE pairs, or JSON.")
    return {key.strip(): names([value]) if is_listed else value for key, _, value in pairs}
