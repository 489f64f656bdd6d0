"""Tables for tests, and releases of them without a vault."""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from tabularmark.publishing.rehearsal import DryRun
from tabularmark.validation.validator import Held
from tabularmark_core import keyed
from tabularmark_core.assessment.example import property_sales
from tabularmark_core.assessment.trial import MemoryDataset, Trial
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.codebook.codeword import chosen_edits
from tabularmark_core.codebook.writer import CodebookWriter
from tabularmark_core.constraints.plan import Limit, Plan
from tabularmark_core.constraints.wording import parse_rule
from tabularmark_core.embedding.decoys.screening import ScreenedDecoys
from tabularmark_core.embedding.selection import Chosen, Selector
from tabularmark_core.profiling.profile import profile_source
from tabularmark_core.running.pieces import Pieces
from tabularmark_core.running.runner import InMemory, Runner
from tabularmark_core.tables.checking.check import check_template
from tabularmark_core.tables.convert import Conversion
from tabularmark_core.tables.source import Source
from tabularmark_core.tables.suspect import read_suspect
from tabularmark_core.tracing.trace import trace

MARKS = {"price": "2%", "area_m2": "1", "energy_kwh": "2%"}
KEY = keyed.derive(b"tests", "key")
SEEDS = {f"buyer-{number}": keyed.derive(b"tests", "seed", str(number)) for number in range(12)}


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
    columns = {"order": [f"SO-{row:06}" for row in range(rows)], "customer": [f"C{at:05}" for at in customer]}
    columns |= {"region": region[customer], "credit_limit": limit[customer], "quantity": quantity}
    return pd.DataFrame(columns | {"unit_price": cents / 100, "total": cents * quantity / 100})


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


def plan_of(marks=MARKS, rules=(), **options):
    limits = {column: Limit.parse(limit) for column, limit in marks.items()}
    return Plan(limits, rules=None if rules is None else list(map(parse_rule, rules)), **options)


def learnt(frame, **options):
    """A table with its rules, as when it is added as a dataset."""
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_csv(path := Path(scratch, "table.csv"), index=False)
        source, plan = Source.open(path, Path(scratch)), plan_of({}, **options)
        return DryRun(source, plan, KEY, profile_source(source, KEY, plan)).with_learnt_rules()


def profile_of(frame, plan, key=KEY):
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_csv(path := Path(scratch, "table.csv"), index=False)
        return profile_source(Source.open(path, Path(scratch)), key, plan)


@cache
def large_trial():
    return trial_of(sales(15_000), {**MARKS, "district": "category"}, buyers=30)


def pool_of(frame, marks=MARKS, previous=None, **options):
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_csv(path := Path(scratch, "table.csv"), index=False)
        plan, source = plan_of(marks, **options), Source.open(path, Path(scratch))
        return chosen_pool(profile_source(source, KEY, plan), plan, source, previous)


def chosen_pool(profile, plan, source, previous=None, decoys=None, suite=None):
    (chosen,) = Selector(profile, plan, KEY, source, suite, previous and Codebook.around(previous)).in_source(decoys)
    return chosen.pool


def stored(pool, previous=None):
    """The codebook as it is read back, and the segments that it adds."""
    (writer := CodebookWriter(InMemory(), previous)).add(Chosen(pool, pool.metadata.source_rows))
    read = writer.finish()
    return read, {name: read.read(name) for name in writer.segments}


def marks_of(pool):
    return set(zip(pool.cell_ids[:, 0].tolist(), pool.marked.tolist(), pool.biases.tolist(), strict=True))


def trial_of(frame, marks=MARKS, buyers=20, **options):
    plan = plan_of(marks, **options)
    return Trial(profile_of(frame, plan), plan, KEY, buyers)


class Released:
    """A file with its codebook chosen, from which copies are made and against which suspects are traced."""

    def __init__(self, path, marks=MARKS, options=None, previous=None, decoys=None, **plan):
        self.scratch = Path(tempfile.mkdtemp(dir=path.parent))
        self.plan, previous = plan_of(marks, plant=decoys is not None, **plan), previous and previous.pool
        self.source = Source.open(path, self.scratch, options)
        self.profile = profile_source(self.source, KEY, self.plan)
        if decoys is not None:
            supplied = pa.table({name: pa.array(cells, pa.string()) for name, cells in decoys.astype("string").items()})
            self.candidates = ScreenedDecoys(supplied, self.source, self.profile, KEY)
            decoys = self.candidates.placed(previous and Codebook.around(previous))
        self.pool = chosen_pool(self.profile, self.plan, self.source, previous, decoys)
        self.template = self.source.parts[0].template(self.pool.edits())

    def copy(self, buyer="buyer-3"):
        return b"".join(self.template.render(chosen_edits(SEEDS[buyer], self.pool)))

    def converted(self, target, buyer="buyer-3"):
        """A copy in another format, once it has passed its check."""
        part, edits = self.source.parts[0], self.pool.edits()
        conversion = Conversion.of(self.source, self.profile.types)
        template = conversion.apply(part, target, self.scratch).template(edits := conversion.edits(edits, part.names))
        check_template(part, target, template, edits, self.scratch)
        return b"".join(template.render(chosen_edits(SEEDS[buyer], self.pool)))

    def check(self, template=None):
        check_template(self.source.parts[0], None, template or self.template, self.pool.edits(), self.scratch)

    def unmarked(self):
        return b"".join(self.template.render(np.zeros(len(self.pool.edits()), bool)))

    def trace(self, suspect, earlier=()):
        path = Path(tempfile.mkdtemp(dir=self.scratch), "suspect")
        path.write_bytes(suspect if isinstance(suspect, bytes) else suspect.to_csv(index=False).encode())
        dataset = MemoryDataset([release.pool for release in (*earlier, self)], SEEDS)
        return trace(read_suspect([path], "suspect", self.scratch), [dataset])


def accused(finding):
    entries = finding["accused"] if isinstance(finding, dict) else map(vars, finding.accused)
    return [entry["buyer"] for entry in entries]


def in_pieces(scratch, *tables):
    return Pieces(Runner(scratch), [Held(partial(iter, [table])) for table in tables])
