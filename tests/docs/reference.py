"""Writes the generated parts of docs/commands.md and docs/settings.md. `make reference` runs it.

A generated part stands between `<!-- generated: NAME -->` and `<!-- end -->`. NAME is a heading of `tabularmark --help`
or a model of the settings. The rest of each page is written by hand.
"""

import re
from collections import defaultdict
from pathlib import Path

import typer
from pydantic import BaseModel, SecretStr
from typer.core import TyperOption

from tabularmark.settings import models
from tabularmark_cli.main import app, with_plain_help
from tabularmark_cli.setting_flags import help_of_setting
from tests.support.commands import commands

DOCS = Path(__file__).parents[2] / "docs"

_GENERATED_PART = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
# The options that a command has in common with an earlier one are explained only under that.
_SHARES_OPTIONS_WITH = {"buyer change": "buyer add", "evidence": "trace"}
# A flag that has the name of a setting is only listed, after the words that lead to that setting.
_SETTINGS_BY_LEAD = {
    "These set the [setting](settings.md#a-dataset) of their name": (models.DatasetSettings, models.Schedule),
    "These set those under [`read`](settings.md#reading)": (models.ReadSettings,),
    "These are the [settings of their store](settings.md#stores)": (models.S3Settings, models.Access),
}


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def _spelling(option):
    """Returns an option's flags with their value, as in `--mark COLUMN=LIMIT...`. The dots say that it may repeat."""
    flags = ", ".join([*option.opts, *option.secondary_opts])
    if option.is_flag:
        return f"`{flags}`"
    value = option.metavar or option.display_type(None).strip("<>")
    return f"`{flags} {value}...`" if option.multiple else f"`{flags} {value}`"


def _meaning(option):
    meaning = option.help or help_of_setting(option.name)
    if option.required:
        return f"{meaning} Required."
    if option.default and not option.is_flag:
        return f"{meaning} Default: {option.default}."
    return meaning


def _usage(name, command):
    words = [name]
    for parameter in command.params:
        if parameter.name == "json":
            words.append("[--json]")
        elif not isinstance(parameter, TyperOption):
            word = f"{parameter.metavar}..." if parameter.nargs == -1 else parameter.metavar
            words.append(word if parameter.required else f"[{word}]")
    return " ".join(words)


def _options(command):
    return [option for option in command.params if isinstance(option, TyperOption) and option.name != "json"]


def _lead_to_setting(option):
    """Returns the words that lead to the setting which an option is, under the same name, or None."""
    name = option.opts[0].removeprefix("--").replace("-", "_")
    for lead, setting_models in _SETTINGS_BY_LEAD.items():
        if not option.help and any(name in model.model_fields for model in setting_models):
            return lead
    return None


def _flags(options):
    return ", ".join(" or ".join(f"`{flag}`" for flag in (*option.opts, *option.secondary_opts)) for option in options)


def _command_section(name, all_commands):
    command = all_commands[name]
    earlier_name = _SHARES_OPTIONS_WITH.get(name)
    earlier_options = [option.name for option in _options(all_commands[earlier_name])] if earlier_name else []
    shared = []
    options_by_lead = defaultdict(list)
    rows = []
    for option in _options(command):
        if option.name in earlier_options:
            shared.append(option)
        elif lead := _lead_to_setting(option):
            options_by_lead[lead].append(option)
        else:
            rows.append([_spelling(option), _meaning(option)])

    paragraphs = [f"### `{_usage(name, command)}`", " ".join(command.help.split())]
    if rows:
        paragraphs.append(_table(["option", "meaning"], rows))
    if shared:
        which = "the options" if len(shared) == len(earlier_options) else _flags(shared)
        paragraphs.append(f"It also takes {which} of `{earlier_name}`.")
    paragraphs += [f"{lead}: {_flags(options)}." for lead, options in options_by_lead.items()]
    return "\n\n".join(paragraphs)


def _commands_under(heading):
    """Returns a section for each command that `tabularmark --help` lists under this heading."""
    root = with_plain_help(typer.main.get_command(app))
    all_commands = dict(commands(root))
    names = [name for name in all_commands if root.commands[name.split()[0]].rich_help_panel == heading]
    return "\n\n".join(_command_section(name, all_commands) for name in names)


def _setting_row(name, field):
    """Returns a setting as it would be written with its default, if it has one, and its description."""
    default = field.default
    if isinstance(default, SecretStr):
        default = default.get_secret_value()
    if field.is_required() or not default or isinstance(default, BaseModel):
        return [f"`{name}`", field.description]
    return [f"`{name}: {default}`", field.description]


def _settings_of(model_name):
    """Returns a table of the settings that a model has, without those that it inherits."""
    model = getattr(models, model_name)
    rows = [_setting_row(name, field) for name, field in model.model_fields.items() if name in model.__annotations__]
    return _table(["setting", "meaning"], rows)


PAGES = {DOCS / "commands.md": _commands_under, DOCS / "settings.md": _settings_of}


def regenerated(page):
    """Returns the page's text, with each generated part written anew."""

    def fill(part):
        start, name, end = part.groups()
        return f"{start}\n{PAGES[page](name)}\n\n{end}"

    return _GENERATED_PART.sub(fill, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(regenerated(page), encoding="utf-8")
