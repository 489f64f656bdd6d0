"""Which kept rows are in a pool for samples, and the marks that put them into one. Both go by a row's identity."""

from tabularmark_core import keyed
from tabularmark_core.arrays import Blocks, Bools

# A row's identity is itself a secret, so these keys need not be.
_POOL_KEY = keyed.derive(b"", "pool")
_ID_KEY = keyed.derive(b"", "sample")


def sample_ids(identities: Blocks) -> Blocks:
    """Returns, for each row, the id of the mark that puts it into a sample."""
    return keyed.encrypt(_ID_KEY, identities)


def in_pool(identities: Blocks, share: float) -> Bools:
    return keyed.uniform(_POOL_KEY, identities) < share
