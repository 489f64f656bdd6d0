"""What `forget` erases from a vault in PostgreSQL is gone from its files."""

from pathlib import Path

import psycopg

from tests.support.feeds import market, parcels, saved


def is_on_disk(url, secret):
    """A long value is stored in chunks of about 2,000 bytes, so a short stretch of it is looked for."""
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute("checkpoint")
        where = "select current_setting('data_directory'), oid from pg_database where datname = current_database()"
        data, number = connection.execute(where).fetchone()
    return any(secret[100:140] in file.read_bytes() for file in Path(data, "base", str(number)).iterdir())


def test_forgotten_rows_leave_postgresql_s_files(folder, postgres_server, monkeypatch):
    url = postgres_server()
    monkeypatch.setenv("TABULARMARK_VAULT", url)
    workspace = market(parcels(1500), {"acme": {}})
    workspace.publish("parcels")
    with psycopg.connect(url) as connection:
        (secret,) = connection.execute("select secret from segments order by length(secret) desc").fetchone()
    workspace.publish("parcels", saved(parcels(1500).assign(region="moved")))
    assert is_on_disk(url, secret)
    assert workspace.forget("parcels", "2999-01-01", confirm=True).warnings == ()
    assert not is_on_disk(url, secret)
