# A file, or a folder or S3 prefix of part files. With `newest`, the newest file there is the source.
source: "sales.csv"
# newest: true

# The most that a cell may change: an amount, a percentage, or `category`. Other columns never change.
marks:
  "price": 2%
  "area_m2": 1
  "kind": category

# A column that names each row for good. With it, marks stay put when a row's values are updated.
row_id: "sale_id"

# The rows of the smallest verbatim leak that must be traced. Twice as many takes half the marks.
trace_from: 1000

# How many buyers may merge their copies and still be traced. More takes more marks.
colluders: 5

# Who gets the dataset. Without this, every active buyer does.
# buyers: ["acme", "globex"]

# The format of the copies: csv or parquet. Without this, the source's own.
# format: "parquet"

# When `tabularmark serve` publishes. Unchanged data makes no new release.
# schedule: {"cron": "0 6 * * MON", "timezone": "UTC"}

# For a file that cannot be read unaided: encoding, separator, decimal, header, skip_lines, sheet, ragged.
# read: {"separator": ";", "decimal": ","}
