"""The vault: secrets under the master key, and the record of releases, copies, findings and alerts."""

from tasks.vault.audit import Audit
from tasks.vault.buyers import Buyers
from tasks.vault.database import Database
from tasks.vault.drops import Drops
from tasks.vault.findings import Findings
from tasks.vault.outbox import Outbox
from tasks.vault.pools import Pools
from tasks.vault.releases import Releases

__all__ = ["Vault"]


class Vault:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.audit = Audit(database)
        self.buyers = Buyers(database, self.audit)
        self.releases = Releases(database, self.audit)
        self.pools = Pools(database)
        self.drops = Drops(database)
        self.findings = Findings(database, self.audit)
        self.outbox = Outbox(database)
