# A folder, a zip, a workbook or a database. With `newest`, the newest file or folder there is the source.
source: "shop"
# newest: true

# Only these are delivered. Each can have `marks`, `follow`, `rules`, `withhold`, `plant`, `row_id` and `read`.
tables:
  "articles":
    marks:
      "price": "2%"
    row_id: "article"
  "customers":
    withhold: "5%"
    row_id: "customer"
  "lines":
    rules:
      - "amount = price * quantity"
      - "price follows from article"
  "orders":
    rules:
      - "vat = 0.25 * total"
    row_id: "order"
  "regions":
    row_id: "region"

# Foreign keys, as CHILD.COLUMN = PARENT.COLUMN. Each has the most `orphans` that a source may have, as a number or a
# percentage, and the `rules` that copies keep across it.
keys:
  "lines.order = orders.order":
    orphans: "0"
    rules:
      - "orders.lines = count(lines)"
      - "orders.total = sum(lines.amount)"
  "lines.article = articles.article":
    orphans: "0"
    rules:
      - "lines.price = articles.price"
  "orders.customer = customers.customer":
    orphans: "0"
  "customers.region = regions.region":
    orphans: "0"

# Columns that change with the marks in another table. A mark that would need any other to change is not made.
follow: ["lines.amount", "lines.price", "orders.total", "orders.vat"]

# The rows of the smallest verbatim leak that must be traced. Twice as many takes half the marks.
trace_from: 1000

# How many buyers may merge their copies and still be traced. More takes more marks.
colluders: 5

# The noise that `dataset add` sized its proposed marks for. `assess` warns if they no longer outlast it.
# survive_noise: "10%"

# Datasets from whose buyers' copies its sources may be made. Their marks in the shared rows then accuse nobody.
# copied_from: ["sales"]

# Who gets the dataset. Without this, every active buyer does.
# buyers: ["acme", "globex"]

# The format of the copies: csv or parquet. Without this, the source's own.
# format: "parquet"

# The name of each copy's manifest. With `beside` it is not in the copy's folder, which pandas and polars can then open.
# manifest: "beside"

# What `publish` does with a source that has lost over a third of its rows. Without this, it warns.
# if_shrunk: "refuse"

# Delivered copies are removed after this many days, but for each buyer's last.
# keep_days: 30

# When `tabularmark serve` publishes. Unchanged data makes no new release.
# schedule: {"cron": "0 6 * * MON", "timezone": "UTC"}
