"""The manual says what the product does."""

import os
import re
import subprocess
import sys
from pathlib import Path

import tabularmark
from tests.support.servers import BIN

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def run(command, folder):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "COLUMNS": "300"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def without_figures(text):
    """Returns the text with each number and release as 0, since they hang on the keys."""
    return " ".join(re.sub(r"\d{8}-[0-9a-f]{10}|\d([\d,.]*\d)?", "0", text).split())


def test_the_tutorial_prints_what_it_shows(tmp_path, prefect):
    (table,) = blocks("tutorial.md", "python")
    run([sys.executable, "-c", table], tmp_path)
    steps = re.split(r"^\$ ", "".join(blocks("tutorial.md", "console")), flags=re.MULTILINE)[1:]
    assert len(steps) > 5
    for step in steps:
        command, _, shown = step.partition("\n")
        printed = without_figures(run(["sh", "-c", command], tmp_path).replace(str(tmp_path), "~/market"))
        if shown.endswith("...\n"):  # the page shows only the start
            assert printed.startswith(without_figures(shown).partition("...")[0]), (command, printed)
        else:
            assert printed == without_figures(shown), (command, printed)


def test_the_python_examples_run(tmp_path, prefect):
    def python(code):
        (tmp_path / "script.py").write_text(code)
        return run([sys.executable, "script.py"], tmp_path)

    alone, in_a_flow = blocks("how-to/python.md", "python")
    assert "traced. This file carries the marks of acme." in python(alone)
    python(in_a_flow)
    assert len(list(tmp_path.glob("marketplace/deliveries/*/rents/*/rents.parquet"))) == 2
    (flow_run,) = prefect.post("/flow_runs/filter", json={"flows": {"name": {"any_": ["weekly-rents"]}}}).json()
    assert flow_run["state_type"] == "COMPLETED"


def test_every_public_name_is_there():
    page = (DOCS / "how-to" / "python.md").read_text()
    names = [*tabularmark.__all__, *(name for name in dir(tabularmark.Workspace) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []
    assert all(getattr(tabularmark, name).__doc__ for name in tabularmark.__all__)


def test_every_link_leads_somewhere():
    def headings(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

    broken = []
    for page in [*ROOT.glob("*.md"), *DOCS.rglob("*.md"), *ROOT.glob("benchmarks/*/*.md")]:
        for file, heading in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.is_file() or (heading and heading not in headings(target)):
                broken.append((page.name, file, heading))
    assert broken == []


def test_every_file_that_the_architecture_names_exists():
    named = re.findall(r"`([\w/]*[a-z]\.py)`", (DOCS / "architecture.md").read_text())
    places = [ROOT, ROOT / "tabularmark" / "publishing", ROOT / "tabularmark_core"]
    assert len(named) > 20
    assert [name for name in named if not any((place / name).is_file() for place in places)] == []
