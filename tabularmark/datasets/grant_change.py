"""A change to a buyer's grant. A limit that it does not mention stays, so that no grant widens by omission."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from tabularmark.vault.grants import GrantRecord, today
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.granting.grant import Condition, Grant


def _replaces(new: Condition, old: Condition) -> bool:
    """A new lower border leaves the upper one of its column standing, and the other way round."""
    return new.column == old.column and ("=" in (new.sign, old.sign) or new.sign[0] == old.sign[0])


@dataclass(frozen=True)
class GrantChange:
    where: Sequence[str] = ()
    columns: Sequence[str] = ()
    until: date | None = None
    all_rows: bool = False  # the earlier conditions go
    all_columns: bool = False
    no_end: bool = False

    def __post_init__(self) -> None:
        if self.all_columns and self.columns:
            raise TabularMarkError("Give either some columns or --all-columns, and not both.")
        if self.no_end and self.until:
            raise TabularMarkError("Give either --until or --no-end, and not both.")
        if self.until and self.until < today():
            raise TabularMarkError(
                f"{self.until} has passed. Give a later day, or end the grant now with `buyer revoke`."
            )

    def applied_to(self, before: GrantRecord) -> GrantRecord:
        """A grant that has ended keeps its limits. One that was revoked has none left."""
        old, new = before.grant or Grant(), Grant.parse(self.where, self.columns)
        conditions = list(new.conditions)
        if not self.all_rows:
            conditions += [kept for kept in old.conditions if not any(_replaces(one, kept) for one in new.conditions)]
        columns = () if self.all_columns else new.columns or old.columns
        until = None if self.no_end else self.until or before.until
        if until and until < today():
            raise TabularMarkError(f"The grant ended on {until}. Renew it with --until, or with --no-end.")
        return GrantRecord(Grant.parse(list(map(str, conditions)), columns), until)
