"""Writes reference.md from the site file's model and from the commands: python -m docs.reference"""

import inspect
import json
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from edge.site.settings import Settings
from fracbox.cli import app

PAGE = Path(__file__).with_suffix(".md")
_OPENING = """# Reference

This page lists every key of a [site file](#site-keys) and every [command](#commands). It is written from the code, by
`python -m docs.reference`."""


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def _table(header: tuple[str, ...], rows: list[str]) -> str:
    return "\n".join([_row(*header), "|---" * len(header) + "|", *rows])


def _kinds(annotation: Any) -> tuple[Any, ...]:
    return get_args(annotation) if get_origin(annotation) in (Union, types.UnionType) else (annotation,)


def _section(name: str, field: FieldInfo) -> tuple[str, type[BaseModel]] | None:
    """The heading and the model of a key that holds a table of keys."""
    named = get_origin(field.annotation) is dict
    for kind in get_args(field.annotation) if named else _kinds(field.annotation):
        if inspect.isclass(kind) and get_origin(kind) is None and issubclass(kind, BaseModel):
            return f"{name}.NAME" if named else name, kind
    return None


def _key(name: str, field: FieldInfo) -> str:
    if not field.description:
        raise ValueError(f"the site key {name} has no description")
    default = "required" if field.is_required() else "" if field.default is None else f"`{json.dumps(field.default)}`"
    choices = [value for kind in _kinds(field.annotation) if get_origin(kind) is Literal for value in get_args(kind)]
    listed = ": " + ", ".join(f"`{json.dumps(value)}`" for value in choices) if len(choices) > 1 else ""
    return _row(f"`{name}`", default, field.description + listed)


def _keys(model: type[BaseModel]) -> Iterator[str]:
    sections = {name: _section(name, field) for name, field in model.model_fields.items()}
    yield inspect.cleandoc(model.__doc__ or "")
    plain = [_key(name, field) for name, field in model.model_fields.items() if not sections[name]]
    yield _table(("Key", "Default", "Meaning"), plain)
    for heading, inner in filter(None, sections.values()):
        yield f"### `[{heading}]`"
        yield from _keys(inner)


def _option(option: Any) -> str:
    value = "" if option.is_flag else f" {option.metavar or option.name.upper()}"
    has_default = isinstance(option.default, str | int | float | Path) and not option.is_flag
    default = "required" if option.required else f"`{option.default}`" if has_default else ""
    return _row(f"`{option.opts[0]}{value}`", default, option.help or "")


def _commands(command: Any, words: str) -> Iterator[str]:
    for name, inner in getattr(command, "commands", {}).items():
        if hasattr(inner, "commands"):
            yield from _commands(inner, f"{words} {name}")
            continue
        yield f"### `{words} {name}`"
        yield inspect.cleandoc(inner.help)
        rows = []
        for parameter in inner.params:
            if parameter.param_type_name == "argument":
                shown = f"`{parameter.metavar or parameter.name.upper()}`"
                rows.append(_row(shown, "required" if parameter.required else "", parameter.help or ""))
            elif not parameter.hidden:
                rows.append(_option(parameter))
        if rows:
            yield _table(("Argument", "Default", "Meaning"), rows)


def text() -> str:
    """The whole page."""
    commands = _commands(typer.main.get_command(app), "fracbox")
    return "\n\n".join([_OPENING, "## Site keys", *_keys(Settings), "## Commands", *commands]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text())
