"""The reference pages are those that `make reference` writes, and leave nothing out."""

import re

import pytest
import typer
from pydantic import BaseModel

from tabularmark.settings import models
from tabularmark_cli.main import app
from tests.docs.reference import DOCS, PAGES, regenerated
from tests.support.commands import commands


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_is_up_to_date(page):
    assert page.read_text(encoding="utf-8") == regenerated(page), "Run `make reference`."


def test_every_command_has_a_section():
    page = (DOCS / "commands.md").read_text(encoding="utf-8")
    names = [name for name, _ in commands(typer.main.get_command(app))]
    assert [name for name in names if not re.search(rf"(?m)^### `{name}[ `]", page)] == []


def test_every_setting_has_a_row():
    page = (DOCS / "settings.md").read_text(encoding="utf-8")
    for model in vars(models).values():
        if isinstance(model, type) and issubclass(model, BaseModel) and model is not BaseModel:
            assert [name for name, field in model.model_fields.items() if f"| {field.description} |" not in page] == []
