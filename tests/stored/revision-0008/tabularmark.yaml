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

# new_buyers_get: nothing   # until a dataset is granted to them; without this they get every dataset

# alerts: []            # Apprise URLs; TABULARMARK_ALERTS takes them separated by spaces
# uploads: 4            # copies written at once
# parallel_runs: 2      # flow runs that `serve` starts at once
# dask: local           # work on parts with Dask: "local", or a scheduler's address
