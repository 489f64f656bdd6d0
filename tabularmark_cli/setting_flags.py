"""Flags that stand for settings.

Such a flag has the name of its setting as its parameter's name, and neither help nor a default of its own: both are on
the setting's Pydantic field. The models are slow to import, so they are looked at only when that help is shown.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperCommand, TyperOption

from tabularmark_core.errors import TabularMarkError

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

# These are flags of both `dataset add` and `product add`.
TraceFrom = Annotated[int | None, typer.Option(min=1, metavar="ROWS")]
Colluders = Annotated[int | None, typer.Option(min=1, max=20, metavar="N")]
Buyers = Annotated[list[str] | None, typer.Option("--buyer", metavar="NAME")]
Format = Literal["csv", "parquet"] | None
IfUntraceable = Literal["refuse", "deliver"] | None
NewColumns = Literal["hold", "deliver", "refuse"] | None
KeepDays = Annotated[int | None, typer.Option(min=1, metavar="N")]
Newest = Annotated[bool, typer.Option("--newest", help="The source is a folder of versions: take the newest.")]


def setting_named(name: str) -> "FieldInfo":
    """Returns the field of the setting that a flag stands for."""
    from tabularmark.settings.models import Access, DatasetSettings, ReadSettings, S3Settings
    from tabularmark.settings.schedule import Schedule

    for model in (DatasetSettings, ReadSettings, Schedule, S3Settings, Access):
        if name in model.model_fields:
            return model.model_fields[name]
    raise KeyError(f"The option {name} has no help, and is no setting.")


def help_of_setting(name: str) -> str:
    """Returns a setting's description, with its default if it has one."""
    field = setting_named(name)
    if field.is_required() or not field.default:
        return str(field.description)
    return f"{field.description} Default: {field.default}."


class CommandWithSettings(TyperCommand):
    """A command whose options show the description of the setting of their name, unless they have their own help."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        for option in self.params:
            if isinstance(option, TyperOption) and not option.help:
                option.help = help_of_setting(str(option.name))
                if option.multiple:
                    option.help += " Repeat it for several."
        super().format_help(ctx, formatter)


def given_settings(context: typer.Context, names: Iterable[str]) -> dict[str, Any]:
    """Returns those of these settings whose flags were given, so that the others keep their fields' defaults."""
    values = {name: context.params.get(name) for name in names}
    return {name: value for name, value in values.items() if value not in (None, (), [])}


def given_schedule(context: typer.Context) -> dict[str, str] | None:
    """Returns the `schedule` that --cron and --timezone give."""
    return given_settings(context, ["cron", "timezone"]) if context.params["cron"] else None


def parse_marks(options: list[str] | None) -> dict[str, str]:
    """Returns the limit of each column, from options such as --mark price=2%."""
    from tabularmark_core.constraints.plan import Limit

    marks: dict[str, str] = {}
    for option in options or []:
        column, _, limit = option.rpartition("=")
        if not column or column in marks:
            raise typer.BadParameter("name each column once, as in --mark price=2%", param_hint="--mark")
        try:
            marks[column] = str(Limit.parse(limit))
        except TabularMarkError as error:
            raise typer.BadParameter(str(error), param_hint="--mark") from None
    return marks
