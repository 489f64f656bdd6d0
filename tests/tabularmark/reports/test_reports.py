"""The HTML pages, in a real browser."""

import html
from pathlib import Path

from markdown_it import MarkdownIt

from tabularmark.reports import markdown
from tabularmark.vault.findings import Investigation
from tests.support.tables import as_text, sales

MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script>"


A4_WIDTH = 673  # in pixels, within the margins
# What sticks out of the page or of its cell, is too small to read, or is a figure on two lines.
FLAWS = r"""() => {
  const flaws = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), range = new Range();
  for (let node; node = walker.nextNode();) {
    const parent = node.parentElement, box = (parent.closest("td, th, svg") ?? document.documentElement);
    range.selectNodeContents(node);
    if (!node.data.trim() || !range.getClientRects().length) continue;
    if (range.getBoundingClientRect().right > box.getBoundingClientRect().right + 1) flaws.push(`wide: ${node.data}`);
    const scale = parent.getScreenCTM ? Math.hypot(parent.getScreenCTM().a, parent.getScreenCTM().b) : 1;
    if (parseFloat(getComputedStyle(parent).fontSize) * scale < 9) flaws.push(`small: ${node.data}`);
    for (const figure of node.data.matchAll(/(?<![\w/-])\d[\d.,]*\d%?(?![\w/-])/g)) {
      range.setStart(node, figure.index);
      range.setEnd(node, figure.index + figure[0].length);
      if (range.getClientRects().length > 1) flaws.push(`broken: ${figure[0]}`);
    }
  }
  return document.documentElement.scrollWidth > innerWidth ? ["the page scrolls", ...flaws] : flaws;
}"""


def opened(browser, path):
    page, activity = browser.new_page(), []
    page.on("request", lambda request: activity.append(request.url))
    page.on("console", lambda message: activity.append(message.text))
    page.goto(Path(path).as_uri())
    assert activity == [Path(path).as_uri()]
    assert page.locator("script, img").count() == 0
    for media, width in (("print", A4_WIDTH), ("screen", 390), ("screen", 1280)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(FLAWS) == [], width
    return page


def test_a_finding_reads_plainly_and_keeps_a_suspects_text_as_text(shop, browser, receiver, tmp_path):
    shop("buyer", "add", *(f"other_{'w' * 50}{number}" for number in range(17)))
    shop("buyer", "change", "globex", "--display-name", "Globex & <b>Sons</b>, Inc.")
    copy = shop("publish", "sales", "--json").json["copies"][1]
    leak = tmp_path / "<img src=y>.csv"
    as_text(copy["uri"]).sample(frac=0.6).rename(columns={"price": MARKUP}).drop(columns="kind").to_csv(
        leak, index=False
    )
    finding = shop("investigate", leak, "--json").json
    page = opened(browser, finding["report"])
    text = page.inner_text("body")
    assert page.inner_text("h1") == "This file comes from the copy given to Globex & <b>Sons</b>, Inc. (globex)"
    for words in (
        finding["sha256"],
        copy["sha256"],
        MARKUP,
        leak.name,
        'Not found: "kind"',
        f"About {finding['rows_copied']:,} of its 1,800 rows came from sales",
        "one in a million",
        "8 others",
    ):
        assert words in text
    rarity = f"an uninvolved buyer would match this well in under 1 in 10^{page.inner_text('.lead sup')} files."
    assert f"Inc. (globex): {rarity}" in receiver.alerts[0]
    threshold = page.locator(".threshold").first.bounding_box()["x"]
    boxes = [bar.bounding_box() for bar in page.locator(".bar").all()]
    ends = [box["x"] + box["width"] for box in boxes]
    assert [end > threshold for end in ends] == [True] + [False] * 12


def test_the_other_verdicts_have_reports_too(shop, browser, source, tmp_path):
    shop("publish", "sales")
    sales(500, seed=3).to_csv(tmp_path / "other.csv", index=False)
    as_text(source).iloc[:, :6].to_csv(tmp_path / "stripped.csv", index=False)
    findings = shop("trace", source, tmp_path / "stripped.csv", tmp_path / "other.csv", "--report", "--json").lines
    assert [opened(browser, finding["report"]).inner_text("h1") for finding in findings] == [
        "This file holds our data, but no buyer's marks",
        "This file holds our data, but no buyer can be named",
        "This file was not recognised as our data",
    ]


def test_an_assessment_measures_cost_and_protection_and_gives_advice(cli, browser, tmp_path):
    sales(1500).rename(columns={"area_m2": MARKUP}).to_csv(tmp_path / "small.csv", index=False)
    cli("init")
    cli("dataset", "add", "small", tmp_path / "small.csv", f"--mark={MARKUP}=1")
    found = cli("assess", "small", "--target", "price", "--json").json
    (cost,), limits = found["cost"], {entry["leak"]: entry for entry in found["protection"]}
    assert 150 < cost["changed_cells"] < 250
    assert cost["largest_change"] == "1"
    assert 0 < cost["mean_drift"] < 0.01
    assert found["model"]["source"] > 0.6
    assert abs(found["model"]["copy"] - found["model"]["source"]) < 0.03
    assert 0.05 <= limits["sampling"]["traced_up_to"]["level"] <= 0.5
    assert limits["collusion"]["fails_at"]["level"] <= 5
    assert limits["sampling"]["score_when_failing"] < found["model"]["source"]
    assert found["smallest_leak"] == limits["small leak"]["traced_up_to"]["level"] <= 1000
    assert limits["dropped columns"]["fails_at"]["description"] == "the 1 worst of 10 columns dropped"
    assert limits["resampling"]["traced_up_to"]
    assert limits["noise by spread"]["fails_at"]
    assert limits["look-ups"]["traced_up_to"]
    assert "means by" in limits["few groups"]["steps"][0]["description"]
    assert any("Also mark" in line for line in found["advice"])
    assert cli("releases", "--json").lines == []
    assert not list(Path("deliveries").iterdir())
    page = opened(browser, found["report"])
    assert page.locator("svg").count() == len(limits) == 23
    assert MARKUP in page.inner_text("body")
    assert page.locator("svg .axis").count() == 46
    assert page.locator(".lead h2").all_inner_texts() == ["Will buyers notice?", "What will be traced?"]
    assert f"as few as {found['smallest_leak']:,} verbatim rows" in page.inner_text(".lead")


def test_artifacts_keep_a_suspects_name_as_text():
    name = "[a](http://x.test) <b>|*c* www.x.test\n# s3://bucket/my_file.csv"
    artifact = markdown.failure(Investigation(name, None, 0, error="unreadable"))
    page = MarkdownIt("commonmark").enable("table").render(artifact)
    assert f"<td>{html.escape(' '.join(name.split()))}</td>" in page
