# A file, or a folder or prefix of part files. With `newest`, the newest file or folder there is the source.
# Or the URL of a database, with a `query`.
source: "/srv/marketplace/rides.csv"
# query: "select * from sales"
# newest: true

# The most that a cell may change: an amount, a percentage, a time such as 30s, or `category`.
marks:
  "fare": 2%

# Columns that are computed again, by a rule, when a mark changes what they come from. Other columns never change.
# follow: ["total"]

# What holds in the source, and is to hold in every copy. A release warns of a rule that its source no longer keeps.
rules:
  - "start never falls down the rows"

# The most of the source's rows that a copy may lack.
# withhold: "1%"

# A file of decoy rows, some of which each copy gets. The vault keeps them, and has them still when the file is gone.
# plant: "decoys.csv"

# A column that names each row for good. With it, marks stay put when a row's values are updated.
# row_id: "id"

# Whether each source is a further part of one table, such as a day's new rows, and not the whole table anew.
# append: true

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

# How the file is read: encoding, separator, quoting, decimal, day_first, header, header_lines, skip_lines,
# sheet, ragged, totals.
# read: {"separator": ";", "decimal": ","}
