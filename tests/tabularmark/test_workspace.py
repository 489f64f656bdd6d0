"""The Python interface, as a data team would use it."""

import dataclasses
import hashlib
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import tabularmark
from tabularmark import DeliveryError, TabularMarkError, ValidationError
from tabularmark.storage import LocalLocation
from tabularmark.workspace import Workspace
from tabularmark_core.assessment.protection import kinds_of_leak
from tests.support.sharing import add_once
from tests.support.tables import MARKS, accused, sales

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def workspace(folder):
    workspace = Workspace.create(folder)
    workspace.add_buyers("acme", "globex")
    add_once("sales from a frame", workspace, lambda: workspace.add_dataset("sales", sales(3000), MARKS))
    return workspace


def python(code, folder):
    (folder / "script.py").write_text(code)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_it_makes_the_same_copies_and_records_as_the_command(shop, source):
    by_command = shop("publish", "sales", "--json").json
    Path(by_command["copies"][1]["uri"]).unlink()
    shop("buyer", "add", "late")
    release = Workspace.open().publish("sales")
    assert (release.id, release.made) == (by_command["release"], 2)
    fields = ("buyer", "uri", "sha256", "changed_cells")
    copies = [{field: getattr(copy, field) for field in fields} for copy in release.copies.values()]
    assert copies[:3] == by_command["copies"]
    assert (
        hashlib.sha256(Path(release.copies["globex"].uri).read_bytes()).hexdigest() == release.copies["globex"].sha256
    )
    assert shop("releases", "--json").json["copies"] == copies
    assert shop("vault", "audit").lines[-1]["event"] == "delivery"
    leak = release.copies["late"].uri
    assert shop("trace", leak).out == f"{leak}: {Workspace.open().trace(leak)}\n"


def test_paths_start_from_the_current_folder_and_addresses_work(tmp_path, source, s3_server, bucket, monkeypatch):
    monkeypatch.chdir(tmp_path)
    workspace = Workspace.create("elsewhere")
    workspace.add_buyers("acme", to=f"s3://{bucket}/out")
    workspace.add_buyers("globex", to="outbox", format="parquet")
    workspace.add_dataset("sales", Path(source.name), {"price": "2%", "area_m2": 1})
    monkeypatch.chdir("/")
    copies = workspace.publish("sales").copies
    assert (workspace.buyers, workspace.datasets) == (("acme", "globex"), ("sales",))
    assert Path(copies["globex"].uri).is_relative_to(tmp_path / "outbox")
    assert [accused(workspace.trace(copy.uri)) for copy in copies.values()] == [["acme"], ["globex"]]


def test_a_table_that_fails_its_suite_commits_nothing_and_alerts(workspace, cli, receiver):
    with pytest.raises(ValidationError, match='missing: "price"'):
        workspace.publish("sales", sales(3000).drop(columns="price"))
    assert cli("releases", "--json").lines == []
    assert not list(Path("deliveries").iterdir())
    assert "the release of sales failed" in receiver.alerts[0]


def test_a_passing_fault_is_retried_and_a_lasting_one_stops_only_its_buyer(workspace, monkeypatch):
    write, refused = LocalLocation.write, []

    def flaky(location, chunks, about_bytes=0):
        if "globex" in location.uri or not refused:
            refused.append(location.uri)
            raise tabularmark.RetryableError("The disk is away.")
        write(location, chunks, about_bytes)

    with monkeypatch.context() as patch:
        patch.setattr("tabularmark.retries.RETRY_DELAYS", [0, 0])
        patch.setattr(LocalLocation, "write", flaky)
        patch.setenv("TABULARMARK_UPLOADS", "1")
        with pytest.raises(DeliveryError, match=r"(?s)reached 1 of 2 buyers.*globex: The disk is away"):
            workspace.publish("sales", sales(3000))
    assert ["globex" in uri for uri in refused] == [False, True, True, True]
    assert workspace.publish("sales", sales(3000)).made == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda w: Workspace.open(w.folder / "reports"), "is not a workspace"),
        (lambda w: w.add_buyers(["late", "later"]), "is a text, and not a list"),
        (lambda w: w.add_buyers("late", format="xml"), "`format`"),
        (lambda w: w.add_dataset("new", sales(500), {"Price": "1%"}), 'new has no column "Price"; did you mean'),
        (lambda w: w.add_dataset("new", sales(500), {"price": "lots"}), "is not a limit"),
        (lambda w: w.add_dataset("new", sales(500), ["price"]), "`marks`"),
        (lambda w: w.add_dataset("new", sales(500), trace_from=0), "`trace_from`"),
        (lambda w: w.add_dataset("new", sales(500), schedule={"cron": "0 6 * * *"}), "needs a `source`"),
        (lambda w: w.add_dataset("new", sales(500)[:0]), "has no rows"),
        (lambda w: w.publish("sale", sales(500)), 'did you mean "sales"'),
        (lambda w: w.publish("sales"), "has no source of its own"),
        (lambda w: w.publish("sales", sales(500)[:0]), "it has no rows"),
        (lambda w: w.publish("sales", sales(500)["price"]), "and not a Series"),
        (lambda w: w.publish("sales", ""), "and not an empty text"),
        (lambda w: w.trace([{"price": 1}]), "and not a list"),
        (lambda w: w.trace("nowhere.csv"), "There is no file"),
        (lambda w: w.trace(pd.DataFrame()), "no table with rows"),
    ],
)
def test_mistakes_are_errors_of_one_base_class_that_name_the_fix(workspace, call, words):
    with pytest.raises(TabularMarkError, match=re.escape(words)):
        call(workspace)
    assert workspace.datasets == ("sales",)
    assert workspace.buyers == ("acme", "globex")


def test_another_librarys_error_does_not_bring_a_cell_along(workspace, monkeypatch):
    monkeypatch.setattr("tabularmark.publishing.validate.profile_source", lambda *_: float("a secret cell"))
    with pytest.raises(TabularMarkError, match="Unexpected ValueError") as raised:
        workspace.publish("sales", sales(3000))
    assert "secret" not in str(raised.value)
    assert raised.value.__context__ is None


def test_results_are_frozen_and_read_well_in_a_notebook(workspace, browser, monkeypatch):
    monkeypatch.setattr("tabularmark_core.assessment.assess.kinds_of_leak", lambda *given: kinds_of_leak(*given)[:1])
    frame = sales(1200).rename(columns={"price": MARKUP})
    added = workspace.add_dataset("odd", frame, {MARKUP: "2%"})
    release = workspace.publish("odd", frame)
    finding = workspace.trace(pd.read_parquet(release.copies["acme"].uri).rename(columns={MARKUP: "cost"}))
    results = {
        added: [MARKUP, "Warning: Only one column is marked"],
        release: [release.id, release.copies["globex"].uri],
        finding: ["acme: an uninvolved buyer would match this well in under", f'"{MARKUP}" is called "cost"'],
        workspace.assess("odd", frame): [MARKUP, "What will be traced?", "assessment-odd.html"],
    }
    page = browser.new_page()
    for result, phrases in results.items():
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, dataclasses.fields(result)[0].name, None)
        assert pickle.loads(pickle.dumps(result)) == result
        page.set_content(result._repr_html_())
        assert page.locator("img").count() == 0
        assert page.locator("td, li").count() > 0
        assert [p for p in phrases if p not in page.inner_text("body") or p not in str(result)] == []
    with pytest.raises(TypeError):
        release.copies["acme"] = None


CALLER = """
import json, logging, os, sys, warnings
import numpy as np, pandas as pd, scipy.stats, sqlalchemy

def state():
    names = ["", "great_expectations", "apprise", "alembic", "sqlalchemy", "py.warnings"]
    loggers = [logging.getLogger(name) for name in names]
    loggers = [(log.level, [h for h in log.handlers if type(h) is not logging.NullHandler]) for log in loggers]
    ours = [rule for rule in warnings.filters if "great_expectations" in str(rule) or rule[2] is Warning]
    process = dict(os.environ), os.getcwd(), list(sys.path), np.geterr(), np.random.get_state()[2]
    return *process, loggers, ours, warnings.showwarning, sys.excepthook

logging.basicConfig(level=logging.DEBUG, filename="log")
before = state()
import tabularmark
frame = pd.read_csv("sales.csv").assign(district="Planted-Cell")
workspace = tabularmark.Workspace.create("shop")
workspace.add_buyers("acme")
workspace.add_dataset("sales", frame, {"price": "2%"})
workspace.trace(pd.read_parquet(workspace.publish("sales", frame).copies["acme"].uri))
import great_expectations
theirs = great_expectations.get_context(mode="ephemeral")
try:
    workspace.publish("sales", frame.assign(price=frame["district"]))
except tabularmark.ValidationError:
    print("refused")
assert state() == before
assert great_expectations.data_context.project_manager.get_current_project() is theirs
assert not {"prefect", "flows", "tasks", "deployments"} & set(sys.modules)
"""


def test_the_callers_process_is_left_as_it_was(tmp_path, source, receiver, monkeypatch):
    monkeypatch.delenv("GX_ANALYTICS_ENABLED")
    monkeypatch.setenv("TABULARMARK_ALERTS", f"{receiver.url}Planted-Token")
    done = python(CALLER, tmp_path)
    assert (done.stdout, done.stderr, len(receiver.alerts)) == ("refused\n", "", 1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log", "sales.csv", "script.py", "shop"]
    log = [line for line in (tmp_path / "log").read_text().splitlines() if ":urllib3" not in line]
    assert log
    assert [line for line in log if "Planted" in line] == []
