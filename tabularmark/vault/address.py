"""The `vault` setting as a database URL."""

import re
from pathlib import Path

import sqlalchemy as sa

from tabularmark_core.errors import TabularMarkError

# libpq takes `user@one:5432,two:5433/database`. SQLAlchemy wants each host as a `host` in the query.
_SEVERAL_HOSTS = re.compile(r"(?P<before>[\w+]+://(?:[^/]*@)?)(?P<hosts>[^@/?]*,[^@/?]*)(?P<after>[/?].*)?")


def _parse(setting: str) -> sa.URL:
    if not (found := _SEVERAL_HOSTS.fullmatch(setting)):
        return sa.make_url(setting)
    url = sa.make_url(found["before"] + (found["after"] or ""))
    servers = [sa.make_url(f"postgresql://{host}") for host in found["hosts"].split(",")]
    hosts, ports = ",".join(s.host or "" for s in servers), ",".join(str(s.port or "") for s in servers)
    return url.update_query_dict({"host": hosts, "port": ports})


def vault_url(setting: str, base: Path) -> sa.URL:
    if "://" not in setting:
        return sa.URL.create("sqlite", database=str(base / Path(setting).expanduser()))
    try:
        url = _parse(setting)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    if url.get_backend_name() == "sqlite" and url.database:
        return vault_url(url.database, base)
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise TabularMarkError("`vault` must be a SQLite file or a URL such as postgresql://user@host/database.")
    defaults = {"connect_timeout": "10"}
    if "," in _hosts(url):
        defaults["target_session_attrs"] = "read-write"  # passes over standbys
    # Without it, the texts of a database in SQL_ASCII come back as bytes.
    return url.set(drivername="postgresql+psycopg", query={**defaults, **url.query, "client_encoding": "utf8"})


def _hosts(url: sa.URL) -> str:
    return url.host or ",".join(url.normalized_query.get("host", ()))


def describe(url: sa.URL) -> str:
    """Without any password."""
    return str(url.database) if url.drivername == "sqlite" else f"postgresql://{_hosts(url)}/{url.database}"
