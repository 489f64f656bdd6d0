"""Tables for tests, and releases of them that go through all but the vault and the stores."""

import tempfile
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from tabularmark.datasets.trials import DryRun
from tabularmark.validation.validator import Held
from tabularmark_core import keyed
from tabularmark_core.assessment.example import property_sales
from tabularmark_core.assessment.trial import Trial
from tabularmark_core.codebook.codeword import Codeword
from tabularmark_core.codebook.history import ReleasedDataset
from tabularmark_core.codebook.loading import load_codebook
from tabularmark_core.codebook.stored import StoredHistory
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.constraints.wording import parse_rule
from tabularmark_core.embedding.decoys.screening import ScreenedDecoys
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.selection import Selector
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.running.runner import Pieces, Runner
from tabularmark_core.tables.checking.check import check_template
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.naming import key_columns
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.score import DatasetBuyers
from tabularmark_core.tracing.trace import trace

MARKS = {"price": "2%", "area_m2": "1", "energy_kwh": "2%"}
KEY = keyed.derive(b"tests", "key")
CODEWORDS = {f"buyer-{number}": Codeword(keyed.derive(b"tests", "seed", str(number))) for number in range(12)}


def sales(rows, seed=0):
    return property_sales(rows, seed)


def as_text(path, **options):
    return pd.read_csv(path, dtype=str, keep_default_na=False, **options)


def orders(rows, customers=1500, seed=0):
    """A customer has one region and one credit limit, and a total is quantity times unit price."""
    random = np.random.default_rng(seed)
    region, limit = random.choice(list("NESW"), customers), random.integers(20_000, 900_000, customers)
    draws = np.random.default_rng(seed + 1).random((rows, 3))  # row by row, so that a longer table starts alike
    customer, quantity = (draws[:, 0] * customers).astype(int), 1 + (draws[:, 1] * 29).astype(int)
    cents = (1000 * 30 ** draws[:, 2]).astype(int)
    columns = {"order": [f"SO-{row:06}" for row in range(rows)], "customer": [f"C{number:05}" for number in customer]}
    columns |= {"region": region[customer], "credit_limit": limit[customer], "quantity": quantity}
    return pd.DataFrame(columns | {"unit_price": cents / 100, "total": cents * quantity / 100})


TICKS = pd.Series({"ES": 0.25, "GC": 0.1, "CL": 0.01, "YM": 1.0})


def trades(rows):
    random = np.random.default_rng(0)
    symbol = random.choice(TICKS.index, rows)
    return pd.DataFrame(
        {"symbol": symbol, "price": (random.integers(8000, 24_000, rows) * TICKS[symbol].to_numpy()).round(2)}
    )


def contacts(rows, seed=0):
    """Text alone. Any first rows are the same for a seed."""
    draws = np.random.default_rng(seed).integers(26, size=(rows, 19))
    first, last, firm = (
        ["".join(chr(97 + n) for n in row) for row in part] for part in np.split(draws[:, :18], 3, axis=1)
    )
    roles = np.array(["Owner", "Buyer", "Engineer", "Clerk"])[draws[:, 18] % 4]
    names = [f"{a.title()} {b.title()}" for a, b in zip(first, last, strict=True)]
    addresses = [f"{a}@{b}.example" for a, b in zip(first, firm, strict=True)]
    return pd.DataFrame({"name": names, "email": addresses, "role": roles})


ORDER_RULES = ["total = quantity * unit_price", "region follows from customer", "credit_limit follows from customer"]


def plan_of(marks=MARKS, rules=(), row_id=None, **options):
    options["row_id"] = key_columns(row_id)
    limits = {column: Limit.parse(limit) for column, limit in marks.items()}
    return Plan(limits, rules=None if rules is None else list(map(parse_rule, rules)), **options)


def learnt(frame, **options):
    """A table with its rules, as when it is added as a dataset."""
    with as_source(frame) as source:
        plan = plan_of({}, **options)
        return DryRun(source, plan, KEY, profile_source(source, KEY, plan)).with_learnt_rules()


def profile_of(frame, plan, key=KEY):
    with as_source(frame) as source:
        return profile_source(source, key, plan)


@cache
def large_trial():
    return trial_of(sales(15_000), {**MARKS, "district": "category"}, buyers=30)


class Stored:
    """A codebook as it is read back from its stored form, with the marks that copies are made of."""

    def __init__(self, codebook):
        self.segments = {name: codebook.read(name) for name in codebook.index.names}
        self.codebook = load_codebook(codebook.index.packed(), self.segments.__getitem__)
        self.kept, self.encoder = self.codebook.whole(), Encoder(self.codebook, {})
        self.cells, self.marks = self.kept.cells, self.encoder.marks_of()
        self.edits, self.places = self.marks.edits, np.unique(self.marks.rows)

    def chosen(self, buyer):
        """Of the edits to a source of one part."""
        return self.encoder.chosen(self.encoder.encode({buyer: Recipient(CODEWORDS[buyer])})[buyer], 0)

    def bytes_added_to(self, previous):
        return sum(len(segment) for name, segment in self.segments.items() if name not in previous.segments)


def selected(source, profile, plan, previous=None, decoys=None, suite=None):
    return Stored(Selector(source, profile, plan, KEY, suite, previous and previous.codebook).select(decoys))


@contextmanager
def as_source(frame):
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "table.csv")
        frame.to_csv(path, index=False)
        yield Source.open(path, Path(scratch))


def codebook_of(frame, marks=MARKS, previous=None, **options):
    with as_source(frame) as source:
        plan = plan_of(marks, **options)
        return selected(source, profile_source(source, KEY, plan), plan, previous)


def marks_of(cells):
    return set(zip(cells.ids[:, 0].tolist(), cells.values.tolist(), cells.biases.tolist(), strict=True))


def trial_of(frame, marks=MARKS, buyers=20, **options):
    with as_source(frame) as source:
        plan = plan_of(marks, **options)
        return Trial(source, profile_source(source, KEY, plan), plan, KEY, buyers)


def innocents(count, *labels):
    return [Codeword(keyed.derive(b"innocent", *labels, str(number))) for number in range(count)]


class Released:
    """A file with its codebook, from which copies are made and against which suspects are traced."""

    def __init__(self, path, marks=MARKS, options=None, previous=None, decoys=None, **plan):
        self.scratch = Path(tempfile.mkdtemp(dir=path.parent))
        self.plan, previous = plan_of(marks, plant=decoys is not None, **plan), previous and previous.stored
        self.source = Source.open(path, self.scratch, options)
        self.profile = profile_source(self.source, KEY, self.plan)
        if decoys is not None:
            supplied = pa.table({name: pa.array(cells, pa.string()) for name, cells in decoys.astype("string").items()})
            self.screened = ScreenedDecoys(supplied, self.source, self.profile, KEY)
            decoys = self.screened.placed(previous and previous.codebook)
        self.stored = selected(self.source, self.profile, self.plan, previous, decoys)
        self.template = self.source.parts[0].template(self.stored.edits)

    def copy(self, buyer="buyer-3"):
        return b"".join(self.template.render(self.stored.chosen(buyer)))

    def converted(self, target, buyer="buyer-3"):
        """A copy in another format, once it has passed its check."""
        part, edits = self.source.parts[0], self.stored.edits
        conversion = Conversion.of(self.source, self.profile.types)
        converted_part = conversion.apply(part, target, self.scratch)
        edits = conversion.edits(edits, part.names)
        template = converted_part.template(edits)
        check_template(part, target, template, edits, self.scratch)
        return b"".join(template.render(self.stored.chosen(buyer)))

    def check(self, template=None):
        check_template(self.source.parts[0], None, template or self.template, self.stored.edits, self.scratch)

    def unmarked(self):
        return b"".join(self.template.render(np.zeros(len(self.stored.edits), bool)))

    def trace(self, suspect, earlier=()):
        path = Path(tempfile.mkdtemp(dir=self.scratch), "suspect")
        path.write_bytes(suspect if isinstance(suspect, bytes) else suspect.to_csv(index=False).encode())
        history = StoredHistory.of([release.stored.codebook for release in (*earlier, self)]).history()
        dataset = ReleasedDataset.in_memory(history, len(CODEWORDS))
        return trace(read_suspect([path], "suspect", self.scratch), [dataset], lambda _: DatasetBuyers(CODEWORDS))


def accused(finding):
    entries = finding["accused"] if isinstance(finding, dict) else map(vars, finding.accused)
    return [entry["buyer"] for entry in entries]


def in_pieces(scratch, *tables):
    return Pieces(Runner(scratch), [Held(partial(iter, [table])) for table in tables])
