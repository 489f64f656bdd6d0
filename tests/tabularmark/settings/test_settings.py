import re

import pytest

from tabularmark.settings import DatasetSettings, Settings, check_name, load
from tabularmark.settings.keywords import DatasetOptions
from tabularmark.settings.models import DraftSettings
from tabularmark.settings.starter import WORKSPACE, dataset_file
from tabularmark_core.errors import TabularMarkError

PLAIN = "source: Größe.csv\nmarks:\n  no: 2%\n  007: 0.5\ncolluders: 3\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", " \r\n").encode("cp1252"),
        PLAIN.replace("  ", "\t").replace(": ", ":\t").encode(),
        PLAIN.replace("Größe.csv", "\u201cGröße.csv\u201d").encode(),
        (PLAIN + "row_id:\nread:\n").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "a.yaml").write_bytes(data)
    expected = DatasetSettings(source="Größe.csv", marks={"no": "2%", "007": "0.5"}, colluders=3)
    assert load(DatasetSettings, tmp_path / "a.yaml") == expected


def test_the_written_file_keeps_any_text(tmp_path):
    marks = dict.fromkeys(['a": b # c', "null", "=1+1", "😀\u200f", "{{ x }}"], "1")
    values = {
        "source": "C:\\data\\a b.csv",
        "marks": marks,
        "row_id": "~",
        "read": {"separator": "\t", "header": False},
    }
    settings = DatasetSettings(**values, schedule={"cron": "0 6 * * MON", "timezone": "Europe/Oslo"}, newest=True)
    (tmp_path / "a.yaml").write_text(dataset_file(settings), encoding="utf-8")
    assert load(DatasetSettings, tmp_path / "a.yaml") == settings


@pytest.mark.parametrize(
    ("model", "text"),
    [(Settings, WORKSPACE), (DatasetSettings, dataset_file(DatasetSettings(marks={"a": "1"})))],
    ids=["workspace", "dataset"],
)
def test_every_example_in_a_starter_file_can_be_uncommented(tmp_path, model, text):
    uncommented, examples = re.subn(r"(?m)^# (\w+: )", r"\1", text)
    (tmp_path / "a.yaml").write_text(uncommented, encoding="utf-8")
    assert examples > 5
    load(model, tmp_path / "a.yaml")


def test_only_a_draft_may_lack_marks():
    assert not DraftSettings().is_marked
    with pytest.raises(TabularMarkError, match="copies must differ"):
        DatasetSettings()


def test_the_keywords_of_workspace_are_settings():
    assert DatasetOptions.__annotations__.keys() <= DatasetSettings.model_fields.keys()


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("rowid: x", 'did you mean "row_id"'),
        ("colluders: 4", 'line 6: "colluders" is set twice'),
        ("schedule: {cron: often}", "five cron fields"),
        ("schedule: {cron: '* * * * *', timezone: Mars}", "time zone"),
        ("read: {seperator: x}", "read.seperator"),
        ("buyers: [a", "not YAML"),
    ],
)
def test_a_mistake_is_named(tmp_path, extra, words):
    (tmp_path / "a.yaml").write_text(PLAIN + extra, encoding="utf-8")
    with pytest.raises(TabularMarkError, match=words):
        load(DatasetSettings, tmp_path / "a.yaml")


def test_variables_override_the_file_and_passwords_stay_hidden(tmp_path, monkeypatch):
    (tmp_path / "a.yaml").write_text("deliveries: here\ns3: {region: north}\n")
    for name, value in {"DELIVERIES": "s3://b", "S3_KMS_KEY": "k", "ALERTS": "json://u:hush@a  json://b"}.items():
        monkeypatch.setenv(f"TABULARMARK_{name}", value)
    settings = load(Settings, tmp_path / "a.yaml")
    assert settings.deliveries == "s3://b"
    assert (settings.s3.region, settings.s3.kms_key) == ("north", "k")
    assert len(settings.alerts) == 2
    assert "hush" not in repr(settings)


@pytest.mark.parametrize("name", ["../x", "<script>", "=1+1", "a/b", ".staging", "", "a\nb", "-rf", "x" * 65])
def test_names_that_could_be_more_than_text_are_refused(name):
    with pytest.raises(TabularMarkError, match="cannot name a buyer"):
        check_name("buyer", name)
