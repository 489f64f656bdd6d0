"""Proposes marks for a publisher who names none: those that a careful owner of the table would sign."""

from tabularmark_core.embedding.proposing.choice import Proposal, by_reason, propose

__all__ = ["Proposal", "by_reason", "propose"]
