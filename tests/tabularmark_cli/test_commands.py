import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import typer
from pydantic import TypeAdapter
from typer.core import TyperOption

from tabularmark import TabularMarkError, Workspace
from tabularmark_cli.main import app
from tabularmark_cli.setting_flags import setting_named
from tests.support.commands import commands
from tests.support.tables import ORDER_RULES, orders, sales


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "tabularmark_cli", "--help"], capture_output=True, text=True
    )
    assert "publish" in done.stdout
    assert not re.search(r"\| +(numpy|pandas|pyarrow|prefect|sqlalchemy|pydantic)$", done.stderr, re.MULTILINE)


def test_help_groups_the_commands_and_shows_no_value_for_a_switch(cli):
    assert re.search(r"Publishing.*publish.*Tracing.*investigate", cli("--help").out, re.DOTALL)
    for name, _ in commands(typer.main.get_command(app)):
        assert "bool" not in cli(*name.split(), "--help").out


def test_help_describes_a_setting_as_its_field_does(cli, monkeypatch):
    monkeypatch.setattr(setting_named("colluders"), "description", "Xyzzy.")
    for command in ("dataset", "product"):
        assert re.search(r"--colluders.*Xyzzy\..*Default:[^\d]*5\.", cli(command, "add", "--help").out, re.DOTALL)


def test_a_flag_offers_the_choices_of_its_setting():
    compared = []
    for _, command in commands(typer.main.get_command(app)):
        for option in command.params:
            if isinstance(option, TyperOption) and not option.help:
                shown = option.display_type(typer.Context(command))
                schema = TypeAdapter(setting_named(option.name).annotation).json_schema()
                if choices := schema.get("anyOf", [schema])[0].get("enum"):
                    assert shown.strip("<>").split("|") == choices
                    compared.append(option.name)
    assert {"format", "quoting", "new_columns"} <= set(compared)


def test_add_dataset_refuses_a_keyword_that_it_does_not_take(folder, source):
    with pytest.raises(TabularMarkError, match=r'no option "keepdays".*did you mean "keep_days"'):
        Workspace.create(folder).add_dataset("sales", source, keepdays=3)


def test_a_folder_that_is_no_workspace_says_how_to_make_one(cli):
    assert "tabularmark init" in cli("buyer", "list", code=1).err


def test_init_again_keeps_everything_and_commands_work_from_below(cli, folder, monkeypatch):
    cli("init")
    cli("buyer", "add", "Åsa Ltd", "acme")
    cli("init")
    monkeypatch.chdir(folder / "suspects")
    assert "already a buyer" in cli("buyer", "add", "new", "ACME", code=1).err
    assert 'did you mean "acme"' in cli("buyer", "retire", "acne", code=1).err
    cli("buyer", "retire", "acme")
    assert [(buyer["name"], buyer["state"]) for buyer in cli("buyer", "list", "--json").lines] == [
        ("acme", "retired"),
        ("Åsa Ltd", "active"),
    ]


def test_dataset_add_says_what_will_change_and_warns(cli, tmp_path):
    cli("init")
    sales(600).sort_values("price").rename(columns={"area_m2": "[bold]area"}).to_csv(tmp_path / "a.csv", index=False)
    result = cli("dataset", "add", "sorted", tmp_path / "a.csv", "--mark", "price=5%", "--mark", "[bold]area=1")
    assert "[bold]area" in result.out and "A copy differs from the source in about" in result.out
    assert "price never falls down the rows" in result.out and "too few for 5 colluders" in result.err
    assert "# The most that a cell may change" in Path("datasets/sorted.yaml").read_text()
    cli("dataset", "add", "proposed", tmp_path / "a.csv")
    assert not {"sale_id", "sold_on", "built"} & cli("dataset", "list", "--json").lines[0]["marks"].keys()


def test_rules_are_written_into_the_settings_kept_in_copies_and_missed_in_a_later_source(cli, tmp_path, prefect):
    cli("init")
    cli("buyer", "add", "acme")
    frame = orders(5000)
    file = tmp_path / "a.csv"
    frame.to_csv(file, index=False)
    added = cli("dataset", "add", "orders", file)
    assert "total: computed again" in added.out and "quantity: too coarse" in added.out
    assert all(rule in Path("datasets/orders.yaml").read_text() for rule in ORDER_RULES)
    copy = pd.read_csv(cli("publish", "orders", "--json").json["copies"][0]["uri"])
    assert (copy["total"] != frame["total"]).any()
    assert ((copy["quantity"] * copy["unit_price"]).round(2) == copy["total"]).all()
    frame.assign(region=frame["region"].to_numpy()[::-1]).to_csv(file, index=False)
    [warning] = [text for text in cli("publish", "orders", "--json").json["warnings"] if "no longer keeps" in text]
    assert "`region follows from customer`" in warning


def test_dataset_add_says_what_the_density_costs_and_when_a_table_cannot_give_it(cli, tmp_path):
    cli("init")
    file = tmp_path / "a.csv"
    sales(20_000).to_csv(file, index=False)
    dense = cli("dataset", "add", "dense", file, "--mark", "price=2%", "--trace-from", "400")
    assert "A larger --trace-from changes fewer cells" in dense.out and "cannot be traced from" not in dense.err
    assert 1300 < int(re.search(r"in about ([\d,]+) of", dense.out)[1].replace(",", "")) < 1550
    assert cli("dataset", "list", "--json").json["trace_from"] == 400
    coarse = cli("dataset", "add", "coarse", file, "--mark", "kind=category", "--trace-from", "400")
    assert "cannot be traced from 400 rows, only from about" in coarse.err
    sales(40_000).to_csv(file, index=False)
    assert "rows have no value in any marked column" in cli("dataset", "add", "gaps", file, "--mark=energy_kwh=2%").err


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["dataset", "add", "new", "SOURCE", "--mark", "price"], 2, "--mark"),
        (["dataset", "add", "new", "SOURCE", "--mark", "price=lots"], 2, "is not a limit"),
        (["dataset", "add", "new", "SOURCE", "--mark", "Price=1%"], 1, 'did you mean "price"'),
        (["dataset", "add", "new", "SOURCE", "--mark", "price=1%", "--row-id", "price"], 1, "is the row id"),
        (["dataset", "add", "new", "nowhere.csv"], 1, "There is no file"),
        (["dataset", "add", "../new", "SOURCE"], 1, "cannot name a dataset"),
        (["dataset", "add", "sales", "SOURCE"], 1, "already a dataset"),
        (["dataset", "add", "new", "SOURCE", "--trace-from", "0"], 2, "--trace-from"),
        (["publish", "sale"], 1, 'did you mean "sales"'),
        (["link", "sales", "acme"], 1, "has no such copy"),
        (["trace"], 2, "Missing argument"),
    ],
)
def test_mistakes_get_an_exit_code_and_a_fix(stall, source, arguments, code, words):
    result = stall(*(source if word == "SOURCE" else word for word in arguments), code=code)
    assert words in result.err and "Traceback" not in result.err
    assert [dataset["name"] for dataset in stall("dataset", "list", "--json").lines] == ["sales"]


def test_trace_goes_on_after_a_file_that_fails(stall, source):
    lines = stall("trace", "nowhere.csv", source, "--json", code=1).lines
    assert [(line["file"], line["verdict"]) for line in lines] == [
        ("nowhere.csv", "failed"),
        (str(source), "unrelated"),
    ]


def test_the_demo_runs_from_a_wheel_and_ignores_real_settings(tmp_path, monkeypatch, users_project, own_server):
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=root, check=True)
    subprocess.run([sys.executable, "-m", "zipfile", "-e", next(tmp_path.glob("*.whl")), tmp_path / "site"], check=True)
    monkeypatch.setenv("TABULARMARK_VAULT", str(tmp_path / "real.db"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    monkeypatch.setenv("PYTHONPATH", str(users_project), prepend=os.pathsep)
    done = subprocess.run(
        [sys.executable, "-m", "tabularmark_cli", "demo"], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert re.findall(r"\.csv: (\w+)\.", done.stdout) == ["traced", "unmarked", "unrelated"]
    assert "leaks a teaser of 1,000 of 50,000 rows" in done.stdout
    assert not (tmp_path / "real.db").exists()
    assert (tmp_path / "site" / "tabularmark" / "py.typed").exists()


def test_our_packages_hide_no_folder_of_a_users_project(tmp_path):
    for name in ("deployments", "flows", "tasks"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "etl.py").write_text("print('theirs')")
    code = "import tabularmark, deployments.etl, flows.etl, tasks.etl"
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).stdout.split()
        == [b"theirs"] * 3
    )


def test_secrets_come_from_files_and_a_variable_wins(shop, folder, tmp_path):
    def verify(**variables):
        command = [Path(sys.executable).with_name("tabularmark"), "vault", "verify"]
        return subprocess.run(command, env=os.environ | variables, capture_output=True).returncode

    secrets = tmp_path / "secrets"
    secrets.mkdir()
    (folder / "master.key").rename(secrets / "TABULARMARK_MASTER_KEY")
    assert verify() == 1
    assert verify(TABULARMARK_SECRETS=str(secrets)) == 0
    assert verify(TABULARMARK_SECRETS=str(secrets), TABULARMARK_MASTER_KEY="0" * 64) == 1
