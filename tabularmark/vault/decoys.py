"""The rows that a publisher has supplied for planting in a dataset's copies."""

import pyarrow as pa
import sqlalchemy as sa

from tabularmark.vault.audit import Audit
from tabularmark.vault.database import Database
from tabularmark.vault.schema import decoys
from tabularmark_core.codebook.segments import pack, unpack


class StoredDecoys:
    """Each dataset's decoys, as they were last supplied."""

    def __init__(self, database: Database, audit: Audit) -> None:
        self._database, self._audit = database, audit

    def of(self, dataset: str) -> pa.Table | None:
        """Returns a dataset's decoys as a table of text, or None if none were supplied."""
        with self._database.read() as connection:
            sealed = connection.scalar(sa.select(decoys.c.secret).where(decoys.c.name == dataset))
        if sealed is None:
            return None
        header, _ = unpack(self._database.cipher.open(decoys.name, dataset, sealed))
        return pa.table({name: pa.array(cells, pa.string()) for name, cells in header["columns"].items()})

    def keep(self, dataset: str, rows: pa.Table) -> None:
        """Stores a table of text as the dataset's decoys, in place of the earlier ones."""
        if self.of(dataset) == rows:
            return
        with self._database.write() as connection:
            sealed = self._database.cipher.seal(decoys.name, dataset, pack({"columns": rows.to_pydict()}, {}))
            connection.execute(decoys.delete().where(decoys.c.name == dataset))
            connection.execute(decoys.insert().values(name=dataset, secret=sealed))
            self._audit.append(connection, "decoys", dataset=dataset, rows=rows.num_rows)
