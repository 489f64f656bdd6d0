"""The vault: secrets under the master key, and the record of releases, copies, findings and alerts."""

from tabularmark.vault.audit import Audit
from tabularmark.vault.buyers import Buyers
from tabularmark.vault.codebooks import Codebooks
from tabularmark.vault.commitments import Commitments
from tabularmark.vault.copies import Copies
from tabularmark.vault.corrections import Corrections
from tabularmark.vault.database import Database
from tabularmark.vault.days import KeptDays
from tabularmark.vault.decoys import StoredDecoys
from tabularmark.vault.findings import Drops, Findings
from tabularmark.vault.grants import Grants
from tabularmark.vault.holdings import Holdings
from tabularmark.vault.ledger import Ledger
from tabularmark.vault.namings import Namings
from tabularmark.vault.outbox import Outbox
from tabularmark.vault.overlaps import Overlaps
from tabularmark.vault.pages import Pages
from tabularmark.vault.releases import Releases
from tabularmark.vault.sheets import Sheets
from tabularmark.vault.upkeep import Attempts, Moments

__all__ = ["Vault"]


class Vault:
    """An open vault. Each attribute reads and writes one kind of record, and all share one database."""

    def __init__(self, database: Database) -> None:
        self.database = database
        self.audit = Audit(database)
        self.buyers = Buyers(database, self.audit)
        self.overlaps = Overlaps(database, self.audit)
        self.commitments = Commitments(database, self.buyers)
        self.releases = Releases(database, self.audit, self.overlaps, self.commitments)
        self.namings = Namings(database, self.audit)
        self.copies = Copies(database, self.audit, self.namings)
        self.codebooks = Codebooks(database, self.namings)
        self.corrections = Corrections(database)
        self.decoys = StoredDecoys(database, self.audit)
        self.grants = Grants(database, self.audit, self.namings)
        self.ledger = Ledger(database)
        self.holdings = Holdings(database, self.ledger, self.releases)
        self.days = KeptDays(database)
        self.drops = Drops(database)
        self.findings = Findings(database, self.audit)
        self.sheets = Sheets(database, self.audit, self.namings)
        self.outbox = Outbox(database)
        self.attempts = Attempts(database)
        self.moments = Moments(database)
        self.pages = Pages(database)
