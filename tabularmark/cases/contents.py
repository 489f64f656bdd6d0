"""What a case's index says. It comes from the party that accuses, so `checking` believes none of it unchecked."""

from datetime import date
from typing import Any

from pydantic import BaseModel, Field

from tabularmark.vault.releases import Details


class OpenedRelease(BaseModel):
    dataset: str  # or PRODUCT/TABLE
    release: str
    commitment: str | None  # None for one from before there were any
    index: str  # the member that has its codebook's
    details: Details  # how its rows are read
    original: list[str] = []  # members with its source or the buyer's copy, where a summary needs them


class AskedRows(BaseModel):
    """Which columns a sheet of look-ups has. The checker takes its rows from the suspect."""

    release: str
    keys: list[str]
    column: str


class Contents(BaseModel):
    format: int
    version: str
    created: str
    found: date | None = None  # format 1 has none
    buyer: str
    seed: str = Field(pattern="^[0-9a-f]{64}$")
    buyers: int = Field(ge=1)  # in the vault
    tests: int = Field(0, ge=0)  # that the seller's finding allowed for. The checker allows for no fewer
    other_files: int = Field(0, ge=0)  # that the seller had investigated
    suspect: list[str]  # members
    releases: list[OpenedRelease]  # oldest first
    openings: list[dict[str, Any]]  # of all those datasets' commitments
    manifests: list[str]  # members
    stamps: dict[str, str]  # members, by commitment
    void_marks: dict[str, str]  # members, by dataset
    sheets: list[AskedRows] = []
    where: list[str] = []
    by: list[str] = []
