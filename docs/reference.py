"""Writes docs/reference from the code: python docs/reference.py

The pages are kept in the repository so that they can be read there. A test finds a stale one.
"""

import importlib
import inspect
import json
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import typer
from pydantic import BaseModel
from sphinx.pycode import ModuleAnalyzer

import fedeeg
from client.dataset import site_file
from client.federation.membership.policy import Policy
from models.file import SavedModel
from server.enrolment.home import Settings
from sim.studies import load_study
from study import query_schema, schema
from study.defaults import merge

FOLDER = Path(__file__).parent / "reference"
_HEADER = "<!-- Written from the code by make docs. Do not edit. -->"
_PROGRAMS = {"fedeeg-sim": "sim", "fedeeg-site": "client", "fedeeg-server": "server"}
_PRIVATE = {"privacy": {"epsilon": 8}}
# The first gives the default, and the others are named where theirs differs.
_STUDIES: dict[str, dict[str, Any]] = {
    "": {},
    "from scratch": {"model": {"name": "eegnet"}},
    "for a base's head": {"model": {"name": "cnn3d"}},
    "for a whole base": {"model": {"name": "cnn3d", "tune": "all"}},
    "for patients": {"level": "subject"},
    "for a private task": _PRIVATE,
    "for private patients": _PRIVATE | {"level": "subject"},
}
_BY_WINDOW = {"privacy": {"epsilon": 8, "unit": "window"}}
_PRIVATE_STUDIES: dict[str, dict[str, Any]] = {  # those that train by DP-SGD
    "": {"privacy": {"epsilon": 8, "steps": 1}},
    "per window": _BY_WINDOW,
    "for a network": _PRIVATE | {"model": {"name": "eegnet"}},
    "for a network per window": _BY_WINDOW | {"model": {"name": "eegnet"}},
}
_FROM_DATA = ("classes", "channels")
_STATED = ("format", "level", "name", "base", "dataset", "epsilon", "unit")  # by the studies above


def table(headings: list[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(c.replace('|', '/') for c in line)} |" for line in lines)


def prose(help_text: str) -> str:
    """Options are set as code, or their dashes would become one."""
    return re.sub(r"(?<![`\w-])--[a-z][\w-]*", r"`\g<0>`", inspect.cleandoc(help_text))


def commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "`--help` after any command prints the same. A mistake exits with status 2 and a message, "
        "and an interruption with 130."
    )
    for program, package in _PROGRAMS.items():
        group: Any = typer.main.get_command(importlib.import_module(f"{package}.cli").app)
        yield from (f"## {program}", prose(group.help), f"It is also `python -m {package}`.")
        for name, command in sorted(group.commands.items()):
            yield from _command(f"{program} {name}", command)


def _command(name: str, command: click.Command) -> Iterator[str]:
    context = click.Context(command, info_name=name)
    yield f"### {name}"
    yield f"```text\n{name} {' '.join(command.collect_usage_pieces(context))}\n```"
    yield prose(command.help or "")
    options = (one.get_help_record(context) for one in command.params if one.opts[0][0] == "-")
    if rows := [
        (f"`{flags}`", prose(re.sub(r"\s+\[[^]]*x[^]]*]$", "", text)))
        for flags, text in filter(None, options)
    ]:
        yield table(["Option", "Meaning"], rows)


def keys(model: type[BaseModel], defaults: dict[str, str] | None = None) -> str:
    """Each key that has a `#:` comment. Only a table of further keys may lack one."""
    comments = ModuleAnalyzer.for_module(model.__module__).find_attr_docs()
    forms, rows = model.model_json_schema()["properties"], []
    for name, field in model.model_fields.items():
        form = forms[key := field.alias or name]
        if (model.__name__, name) not in comments and "$ref" in json.dumps(form):
            continue
        own = field.get_default(call_default_factory=True)
        default = (defaults or {}).get(name, "Required" if field.is_required() else _value(own))
        rows.append(
            (f"`{key}`", default, f"{' '.join(comments[model.__name__, name])}{_takes(form)}")
        )
    return table(["Key", "Default", "Meaning"], [(a, b, c.strip()) for a, b, c in rows])


def _value(value: Any) -> str:
    return "" if value in (None, [], {}) else f"`{json.dumps(value).replace(': ', ' = ')}`"


def _takes(form: dict[str, Any]) -> str:
    form, *others = (one for one in form.get("anyOf", [form]) if one.get("type") != "null")
    if others:
        return ""
    if (choices := form.get("items", form).get("enum")) and isinstance(choices[0], str):
        return f"The choices are {', '.join(f'`{choice}`' for choice in choices)}."
    low, high = (
        form.get(key, form.get(f"exclusive{key.title()}")) for key in ("minimum", "maximum")
    )
    return f"It lies between {low:g} and {high:,g}." if high and high < 10_000 else ""


def _study_defaults(name: str | None) -> dict[str, str]:
    """Of one table, or with None of the keys above all tables."""
    labels: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for label, tables in (_PRIVATE_STUDIES if name == "privacy" else _STUDIES).items():
        study = load_study(None, merge({"simulation": {"dataset": "eegmat"}}, tables))
        own = getattr(study, name) if name else study
        # Sums need no schedule of steps.
        for key, value in own.model_dump(
            exclude_defaults=name == "training" and study.from_sums
        ).items():
            labels[key][_value(value)].append(label)
    found = {
        key: "<br>".join(
            value if "" in who else f"{value} {' or '.join(who)}" for value, who in own.items()
        )
        for key, own in labels.items()
        if key not in _STATED
    }
    return (
        found
        | dict.fromkeys(_FROM_DATA, "The data's")
        | {"name": '`"tangent"`', "unit": '`"subject"`'}
    )


def study_files() -> Iterator[str]:
    yield "# Study and query files"
    yield (
        "Both are TOML files, in which an unknown key is an error and paths count from the file's "
        "folder. A study for real sites must state `classes` and `signal.channels`."
    )
    yield (
        "The first default is that of the recommended recipe with `format = 2`. Those of other "
        "kinds of study follow where they differ. A data set or a network's recipe can change "
        "more, and each run's `study.toml` shows what it used."
    )
    yield from ("## Study files", keys(schema.Study, _study_defaults(None)))
    for name in (
        "signal",
        "model",
        "training",
        "federation",
        "privacy",
        "adaptation",
        "simulation",
    ):
        yield from (f"### `[{name}]`", keys(getattr(schema, name.title()), _study_defaults(name)))
    yield from ("## Query files", keys(query_schema.Query))
    yield from ("### A query's `[analysis]`", keys(query_schema.Analysis))
    yield from ("### A query's `[federation]`", keys(query_schema.Masking))
    yield from ("### A query's `[privacy]`", keys(query_schema.Budget))


def site_files() -> Iterator[str]:
    yield "# Site and federation files"
    yield from ("## site.toml", "It lies beside the recordings.", keys(site_file.SiteFile))
    yield from ("### An entry of `[[recordings]]`", keys(site_file.Entry))
    yield from ("### One of its `ranges`", keys(site_file.Range))
    yield from ("### An entry of `[markers]`", keys(site_file.Marker))
    yield "## policy.toml"
    yield from ("It lies in `FOLDER/fedeeg-site`, and a change applies at once.", keys(Policy))
    yield "## federation.toml"
    yield from ("It lies in the coordinator's folder, and is read at the start.", keys(Settings))


def python_names() -> Iterator[str]:
    yield "# Python interface"
    yield "`import fedeeg` gives these names, which stay compatible. Everything else is internal."
    named = {name: getattr(fedeeg, name) for name in fedeeg.__all__}
    named |= {f"Data.{name}": getattr(fedeeg.Data, name) for name in ("from_epochs", "from_moabb")}
    named["load_model(…).build"] = SavedModel.build
    for name in sorted(named, key=str.lower):
        yield f"## {name}"
        if name != "InputError":
            given = inspect.signature(named[name]).parameters.values()
            bare = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
            call = textwrap.fill(f"{name}{inspect.Signature(bare)}", 80, subsequent_indent="    ")
            yield f"```text\n{call}\n```"
        yield from _docstring(inspect.getdoc(named[name]) or "")


def _docstring(text: str) -> Iterator[str]:
    """From NumPy's style to Markdown."""
    summary, *sections = re.split(r"^(\w+)\n-+$", text, flags=re.MULTILINE)
    yield summary.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.findall(r"^(\S.*?)(?: : (.*))?\n((?: .*\n?)+)", body, re.MULTILINE)
        yield f"**{title}**"
        yield "\n".join(
            f"- `{name}`{f' (*{kind}*)' if kind else ''}: {' '.join(about.split())}"
            for name, kind, about in entries
        )


def pages() -> dict[str, str]:
    parts = {"commands": commands, "study": study_files, "site": site_files, "python": python_names}
    return {f"{name}.md": "\n\n".join([_HEADER, *made()]) + "\n" for name, made in parts.items()}


if __name__ == "__main__":
    for name, text in pages().items():
        (FOLDER / name).write_text(text, "utf-8")
