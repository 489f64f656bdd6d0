"""Limits on untrusted files, set well above real use. docs/files.md lists them."""

FILE_BYTES = 64 << 30
UNPACKED_BYTES = 64 << 30
UNPACKED_RATIO = 200  # real tables compress 3 to 30 times
UNPACKED_FREE_BYTES = 256 << 20  # the ratio applies only past this size
NESTING = 4
MEMBERS = 10_000
TABLES = 2_000  # with different columns, in one suspect
COLUMNS = 5_000
RECORD_BYTES = 16 << 20
CELLS = 4_000_000_000
CELLS_PER_BYTE = 200
FREE_CELLS = 50_000_000  # cells per byte apply only past this count
SHEET_CELLS = 50_000_000
MEMORY_BYTES = 4 << 30
SECONDS = 60
SECONDS_PER_MEGABYTE = 5
