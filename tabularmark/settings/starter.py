"""The commented settings files that `init` and `dataset add` write."""

import json
from collections.abc import Mapping

from tabularmark.settings.models import MANIFEST, DatasetSettings

WORKSPACE = """\
# A TabularMark workspace. Paths start from this folder. A variable such as TABULARMARK_VAULT or
# TABULARMARK_S3_ENDPOINT overrides the setting of that name, and is the place for anything with a password.

vault: vault.db         # a SQLite file, or postgresql://user@host/database
key_file: master.key    # or put the key itself in TABULARMARK_MASTER_KEY

deliveries: deliveries  # each of these three is a folder, or an s3://, gs://, az:// or sftp:// address
suspects: suspects
reports: reports

# s3:
#   endpoint: https://s3.example.com
#   region: eu-north-1
#   encryption: AES256

# new_buyers_get: nothing   # or everything. Without this, they need grants while several datasets are on sale

# alerts: []            # Apprise URLs; TABULARMARK_ALERTS takes them separated by spaces
# timestamps: https://tsa.example.com   # an RFC 3161 authority, which vouches for when marks were fixed
# uploads: 4            # copies written at once
# parallel_runs: 2      # flow runs that `serve` starts at once
# dask: local           # work on parts with Dask: "local", or a scheduler's address
"""


def _yaml(value: object) -> str:
    """JSON is YAML, and keeps any text as text."""
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in json.dumps(value, ensure_ascii=False))


def _line(name: str, value: object, example: object) -> str:
    return f"{name}: {_yaml(value)}" if value else f"# {name}: {_yaml(example)}"


def _rule(rule: str) -> str:
    """A rule has its own double quotes, which single ones leave readable."""
    return "'" + rule.replace("'", "''") + "'" if '"' in rule and rule.isprintable() else _yaml(rule)


def dataset_file(settings: DatasetSettings) -> str:
    marks = "".join(f"\n  {_yaml(column)}: {limit}" for column, limit in settings.marks.items()) or " {}"
    listed = "".join(f"\n  - {_rule(rule)}" for rule in settings.rules or ()) or " []"
    rules = "# rules: []" if settings.rules is None else f"rules:{listed}"
    kinds = "".join(f"\n  {_yaml(column)}: {kind}" for column, kind in (settings.columns or {}).items())
    columns = f"columns:{kinds}" if kinds else "# columns: {}"
    return f"""\
# A file, or a folder or prefix of part files. With `newest`, the newest file or folder there is the source.
# Or the URL of a database, with a `query`.
{_line("source", settings.source, "sales.csv")}
{_line("query", settings.query, "select * from sales")}
{_line("newest", settings.newest, True)}

# The columns on sale, and those that never are. Change them with `tabularmark dataset update`.
{columns}
{_line("not_for_sale", settings.not_for_sale, ["cost"])}

# The most that a cell may change: an amount, a percentage, a time such as 30s, or `category`.
marks:{marks}

# Columns that are computed again, by a rule, when a mark changes what they come from. Other columns never change.
{_line("follow", settings.follow, ["total"])}

# What holds in the source, and is to hold in every copy. A release warns of a rule that its source no longer keeps.
{rules}

# The most of the source's rows that a copy may lack.
{_line("withhold", settings.withhold, "1%")}

# A file of decoy rows, some of which each copy gets. The vault keeps them, and has them still when the file is gone.
{_line("plant", settings.plant, "decoys.csv")}

# A column, or several, that names each row for good. Changes and corrections go by it, and marks stay with it.
{_line("row_id", settings.row_id, "id")}

# Without a `row_id`, the columns that hold a row's marks in place while its other columns change.
{_line("known_by", settings.known_by, ["day", "shop"])}

# Whether each source is a further part of one table, such as a day's new rows, and not the whole table anew.
{_line("append", settings.append, True)}

{_terms_of_sale(settings)}
# How the file is read: encoding, separator, quoting, decimal, day_first, header, header_lines, skip_lines,
# sheet, ragged, totals.
{_line("read", settings.read.model_dump(exclude_defaults=True), {"separator": ";", "decimal": ","})}
"""


def _terms_of_sale(settings: DatasetSettings) -> str:
    return f"""\
# The rows of the smallest verbatim leak that must be traced. Twice as many takes half the marks.
trace_from: {settings.trace_from}

# How many buyers may merge their copies and still be traced. More takes more marks.
colluders: {settings.colluders}

# The noise that `dataset add` sized its proposed marks for. `assess` warns if they no longer outlast it.
{_line("survive_noise", settings.survive_noise, "10%")}

# Datasets from whose buyers' copies its sources may be made. Their marks in the shared rows then accuse nobody.
{_line("copied_from", settings.copied_from, ["sales"])}

# Who gets the dataset. Without this, every active buyer does.
{_line("buyers", settings.buyers, ["acme", "globex"])}

# The format of the copies: csv or parquet. Without this, the source's own.
{_line("format", settings.format, "parquet")}

# The name of each copy's manifest. With `beside` it is not in the copy's folder, which pandas and polars can then open.
{_line("manifest", settings.manifest != MANIFEST and settings.manifest, "beside")}

# What `publish` does with a source that has lost over a third of its rows. Without this, it warns.
{_line("if_shrunk", settings.if_shrunk != "warn" and settings.if_shrunk, "refuse")}

# What happens to a column that is new: `deliver` it, or `refuse` its source. Without this, it is held back.
{_line("new_columns", settings.new_columns != "hold" and settings.new_columns, "refuse")}

# What happens where a release would move many marks, and so show them. Without this, it is refused.
{_line("if_marks_move", settings.if_marks_move != "refuse" and settings.if_marks_move, "deliver")}

# What happens where even a whole copy would not name its buyer. Without this, it is refused.
{_line("if_untraceable", settings.if_untraceable != "refuse" and settings.if_untraceable, "deliver")}

# Delivered copies are removed after this many days, but for each buyer's last.
{_line("keep_days", settings.keep_days, 30)}

# When `tabularmark serve` publishes. Unchanged data makes no new release.
{_line("schedule", settings.schedule and settings.schedule.model_dump(), {"cron": "0 6 * * MON", "timezone": "UTC"})}
"""


def _section(name: str, values: Mapping[str, object]) -> str:
    """A line for each value that is set, and for each item of a list or mapping."""
    lines, indent = [], "\n    "
    for setting, value in ((setting, value) for setting, value in values.items() if value):
        if isinstance(value, dict):
            lines.append(f"{setting}:" + "".join(f"{indent}  {_yaml(k)}: {_yaml(v)}" for k, v in value.items()))
        elif isinstance(value, list):
            lines.append(f"{setting}:" + "".join(f"{indent}  - {_rule(item)}" for item in value))
        else:
            lines.append(f"{setting}: {_yaml(value)}")
    return f"\n  {_rule(name)}:" + ("".join(indent + line for line in lines) or " {}")


def product_file(settings: DatasetSettings) -> str:
    tables = (_section(name, own.model_dump(exclude_defaults=True)) for name, own in settings.tables.items())
    keys = (_section(name, own.model_dump()) for name, own in settings.keys.items())
    return f"""\
# A folder, a zip, a workbook or a database. With `newest`, the newest file or folder there is the source.
{_line("source", settings.source, "shop/")}
{_line("newest", settings.newest, True)}

# Only these are delivered. Each has `columns`, and can have `marks`, `row_id` and the other settings of a table.
tables:{"".join(tables)}

# Foreign keys, as CHILD.COLUMN = PARENT.COLUMN. Each has the most `orphans` that a source may have, as a number or a
# percentage, and the `rules` that copies keep across it. One that is `guessed` counts for nothing until you take
# that line out.
keys:{"".join(keys) or " {}"}

# Columns that change with the marks in another table. A mark that would need any other to change is not made.
{_line("follow", settings.follow, ["orders.total"])}

{_terms_of_sale(settings)}"""
