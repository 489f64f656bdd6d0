"""Random histories of a seller's commands, against a model of what each buyer is due.

HISTORIES=100 runs that many of each kind of sale, and HISTORIES_SEED others.
"""

import copy
import json
import os
import shutil
import sys
import tempfile
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from tabularmark import DeliveryError, Workspace
from tabularmark.folder import WorkspaceFolder
from tabularmark.vault import maintenance
from tests.support.feeds import LOADER, MARKS, home, latest, named, parcels
from tests.support.interrupted import Interrupted, kill
from tests.support.startup import seeded_secrets
from tests.support.tables import as_text

TERMS = {"copy": {}, "csv": {"changes": True}, "parquet": {"changes": True, "format": "parquet"}}
TERMS["delta"] = {"format": "delta"}
BUYERS = {"whole": "copy", "lean": "csv", "lake": "delta"}
PRICES = ["price", "usd", "net price"]
GRANTS = [(), ("north", "south"), ("south", "east")]
KILLED_AT = [
    ("tabularmark.publishing.pipeline", "deliver", 1),
    *(("tabularmark.publishing.delivering", "record", nth) for nth in (1, 2, 3)),
    *(("tabularmark.publishing.announce", "write_latest", nth) for nth in (1, 2)),
    ("tabularmark.publishing.announce", "_put", 2),
    ("tabularmark.storage.delta", "BuyersTable.commit", 1),
]
buyers, picks = st.sampled_from(list(BUYERS)), st.integers(0, 99)


def rows(count, first):
    return parcels(count, first).replace('west, "far"', "east")


@contextmanager
def store_failing(buyer):
    home(buyer).mkdir(parents=True, exist_ok=True)
    home(buyer).parent.rename("aside")
    home(buyer).parent.touch()
    yield
    home(buyer).parent.unlink()
    Path("aside").rename(home(buyer).parent)


@dataclass
class Day:
    name: str
    table: pd.DataFrame
    shape: tuple
    recalled: bool = False
    forgotten: bool = False
    grants: dict = field(default_factory=dict)  # by buyer, those under which it may have gone to them
    settled: set = field(default_factory=set)  # the buyers whose later grants no longer bear on it


@dataclass
class Model:
    is_feed: bool
    days: list = field(default_factory=list)
    terms: dict = field(default_factory=BUYERS.copy)
    grants: dict = field(default_factory=lambda: dict.fromkeys(BUYERS, ()))
    price: str = "price"  # what the column is called in the source, and in the settings
    has_cost: bool = False  # the source has a further column ...
    sells_cost: bool = False  # ... and it is on sale

    @property
    def shape(self):
        """The same rows in the same shape are the same release."""
        return self.price, self.has_cost, self.sells_cost

    def standing(self):
        days = [day for day in self.days if not day.recalled]
        return days if self.is_feed else [day for day in days if not day.forgotten][-1:]

    def due(self, buyer, days):
        """Returns each row's last version, with whether the buyer must have it, may have it, and can still get it."""
        versions = []
        for day in days:
            is_there = day.table.get("_change_type", pd.Series("", day.table.index)) != "delete"
            granted = pd.DataFrame(
                [day.table["region"].isin(regions or day.table["region"]) for regions in day.grants[buyer]]
            )
            marks = {"must": is_there & granted.all(), "may": is_there & granted.any(), "lost": day.forgotten}
            versions.append(day.table[["region", *MARKS]].assign(**marks))
        versions = pd.concat(versions)
        return versions[~versions.index.duplicated(keep="last")]

    def publish(self, table, names):
        """`names` are those of all releases. A table that is published again becomes the current one."""
        known = [day.name for day in self.days]
        self.days += [Day(name, table, self.shape) for name in names if name not in known]
        today = next(day for day in reversed(self.days) if day.table is table)
        if not self.is_feed:
            self.days = [*(day for day in self.days if day is not today), today]
            today.grants.clear()
        return today

    def deliver(self, today, reached):
        for day in self.standing():
            for buyer in BUYERS:
                if buyer not in day.settled or not self.is_feed or (day is today and self.terms[buyer] == "copy"):
                    day.grants.setdefault(buyer, set()).add(self.grants[buyer])
            day.settled |= reached

    def erased_ids(self, before):
        """Returns the rows that only forgotten days had. If they come back, the vault knows nothing of their marks."""
        earlier = [day for day in self.days if day is not before]
        erased = {row for day in earlier if day.forgotten for row in day.table.index}
        return list(erased.difference(*(day.table.index for day in earlier if not day.forgotten)))

    def start_afresh(self, buyer):
        for day in self.days:
            day.settled.discard(buyer)


class Sale(RuleBasedStateMachine):
    def __init__(self, kind, forks, parent):
        super().__init__()
        os.chdir(tempfile.mkdtemp(dir=parent))
        seeded_secrets.start_afresh(parent, "history")
        self.kind, self.forks, self.model, self.workspace = kind, forks, Model(kind == "feed"), Workspace.create(".")
        self.count, self.backup, self.held, self.sequences, self.manifests = 0, None, {}, {}, {}
        self.warned, self.lost_by_a_restore, self.has_sold_cost = set(), set(), False
        for buyer, terms in BUYERS.items():
            self.workspace.add_buyers(buyer, **TERMS[terms])
        first = rows(700, 0)
        source = self.save(first)
        if kind == "product":
            marks, ids = {f"parcels.{name}": most for name, most in MARKS.items()}, ["parcels.id", "scans.scan"]
            self.workspace.add_product(
                "parcels", source, marks, row_ids=ids, keys=["scans.id=parcels.id"], trace_from=150
            )
        else:
            self.workspace.add_dataset("parcels", source, MARKS, row_id="id", append=kind == "feed", trace_from=150)
        Path("key.pem").write_text(self.workspace.public_key)
        self.publish(first)

    def save(self, table):
        """Each source is written over the last, as exports are."""
        Path("source").mkdir(exist_ok=True)
        cost = {"cost": "secret"} if self.model.has_cost else {}
        table.rename(columns={"price": self.model.price}).assign(**cost).to_csv("source/parcels.csv")
        if self.kind != "product":
            return "source/parcels.csv"
        pd.DataFrame({"scan": "S" + table.index, "id": table.index}).to_csv("source/scans.csv", index=False)
        return "source"

    def next_source(self, pick):
        """Some rows are new, some move to another region, and some go."""
        self.count += 1
        standing = [day.table for day in self.model.standing()]
        if self.model.is_feed or not standing:
            standing.insert(0, self.model.days[0].table)
        known = pd.concat(standing).query("region != ''")[["region", *MARKS]]
        known = known[~known.index.duplicated(keep="last")]
        chosen, new = known.sample(60, random_state=pick), rows(40, 10_000 * self.count)
        moved = chosen[:40].replace({"north": "south", "south": "east", "east": "north"})
        if not self.model.is_feed:
            return pd.concat([known.drop(chosen.index), moved, new])
        deletes = pd.DataFrame("", chosen.index[40:], chosen.columns).assign(_change_type="delete")
        parts = [[new], [moved, new], [new, chosen], [moved, deletes, new], [deletes, new[:1]]][pick % 5]
        return pd.concat(parts).fillna("")

    def run_publish(self, killed_at, failing):
        """Returns the buyers whom it reached, and its warnings."""
        if killed_at:
            Interrupted(self.forks, kill, *killed_at, "parcels", through_python=True).wait()
            return set(), []
        try:
            return set(BUYERS) - {failing}, self.workspace.publish("parcels").warnings
        except DeliveryError as error:
            assert set(dict(error.published.failures)) == {failing}, str(error)
            return set(BUYERS) - {failing}, error.published.warnings

    def publish(self, table, killed_at=None, failing=None):
        self.save(table)
        with store_failing(failing) if failing else nullcontext():
            reached, warnings = self.run_publish(killed_at, failing)
        today = self.model.publish(table, [made.name for made in WorkspaceFolder.open().vault.releases.all("parcels")])
        self.model.deliver(today, reached)
        losses = " ".join(text for text in warnings if "read any more" in text or "not be delivered" in text)
        is_unheard = killed_at and any(day.forgotten for day in self.model.days)  # a killed run prints no warning
        self.warned |= {buyer for buyer in BUYERS if buyer in losses or is_unheard}
        for buyer in reached:
            self.check(buyer, today)

    def table_of(self, buyer, table, today):
        terms, folder = self.model.terms[buyer], home(buyer) / table if self.kind == "product" else home(buyer)
        if terms == "delta":
            held = DeltaTable(folder / "delta").to_pyarrow_table(engine="datafusion").to_pandas()
        elif terms == "copy":
            folder = latest(buyer)["folder"] if not self.model.is_feed else self.newest_folder(buyer, today)
            held = as_text(home(buyer) / folder / f"{table}.csv")
        else:
            held = LOADER["load_with_pandas"](folder)[0].reset_index()
        if table == "scans":
            return held.set_index("id")
        names = [name for name in held if name in PRICES]
        assert names == [self.model.price] or (self.model.is_feed and terms == "copy" and len(names) == 1)
        assert "cost" not in held or self.model.sells_cost or (self.model.is_feed and self.has_sold_cost)
        return held.rename(columns={names[0]: "price"}).set_index("id")

    def newest_folder(self, buyer, day):
        return max(home(buyer).glob(f"{day.name}*/manifest.json"), key=lambda path: path.stat().st_mtime_ns).parent.name

    def check_rows(self, buyer, held, due):
        """Rows of a forgotten day may be amiss only once a warning has said so."""
        excused = due.index[due["lost"]] if buyer in self.warned else []
        held, due = held.drop(excused, errors="ignore"), due.drop(excused)
        assert held.index.is_unique
        assert set(due.index[due["must"]]) <= set(held.index) <= set(due.index[due["may"]])
        due = due.loc[held.index]
        assert (held["region"] == due["region"]).all()
        for name in MARKS:
            assert (held[name].astype(float) / due[name].astype(float)).between(0.979, 1.021).all()

    def check(self, buyer, today):
        model = self.model
        if model.is_feed and model.terms[buyer] == "copy":
            held = self.check_days(buyer)
        else:
            held = self.table_of(buyer, "parcels", today)
            self.check_rows(buyer, held, model.due(buyer, model.standing()))
        if self.kind == "product":
            assert sorted(self.table_of(buyer, "scans", today).index) == sorted(held.index)
        assert (latest(buyer)["release"], latest(buyer).get("recalled")) == (model.standing()[-1].name, None)

        due, cells = model.due(buyer, model.standing()), held[list(MARKS)].astype(float)
        # No row's marked cells ever change in the source. But rows that buyers hold may lose their marks to `forget`.
        if not any(day.forgotten and (day.recalled or model.is_feed) for day in model.days):
            before = self.held.get(buyer, cells)
            both = cells.index.intersection(before.index)
            both = both.difference(model.erased_ids(before=today))
            assert cells.loc[both].equals(before.loc[both])
        self.held[buyer] = cells
        accused = named(self.workspace, held.rename(columns={"price": model.price}))
        assert accused == [buyer] or (not accused and held.index.isin(due.index[~due["lost"]]).sum() < 400)

    def check_days(self, buyer):
        """Returns what a buyer of each day's file makes of them."""
        held = pd.DataFrame(columns=["region", *MARKS])
        for day in self.model.standing():
            if not list(home(buyer).glob(f"{day.name}*/manifest.json")):
                assert day.name in self.lost_by_a_restore or (day.forgotten and buyer in self.warned)
                continue
            file = self.table_of(buyer, "parcels", day)
            is_delete = file.get("_change_type", pd.Series("", file.index)) == "delete"
            self.check_rows(buyer, file[~is_delete], self.model.due(buyer, [day]))
            if self.model.grants[buyer] == () and day.grants[buyer] == {()}:
                assert list(file.index) == list(day.table.index)
            held = pd.concat([held.drop(file.index, errors="ignore"), file[~is_delete][held.columns]])
        return held.rename_axis("id")

    def pick(self, pick, **wanted):
        days = [day for day in self.model.days if all(getattr(day, name) == wanted[name] for name in wanted)]
        return days[pick % len(days)] if days else None

    @rule(pick=picks, again=st.booleans())
    def publish_a_source(self, pick, again):
        shape = self.model.shape
        earlier = self.pick(pick, recalled=False, forgotten=False, shape=shape) if again else None
        self.publish(earlier.table if earlier else self.next_source(pick))

    @rule(pick=picks)
    def publish_the_next_day(self, pick):
        self.publish(self.next_source(pick))

    @rule(pick=picks, where=st.sampled_from(KILLED_AT))
    def kill_a_publisher(self, pick, where):
        self.publish(self.next_source(pick), killed_at=where)

    @rule(pick=picks, buyer=buyers)
    def publish_while_a_store_fails(self, pick, buyer):
        self.publish(self.next_source(pick), failing=buyer)

    @rule(pick=picks)
    def recall(self, pick):
        if day := self.pick(pick, recalled=False, forgotten=False):
            assert not any("NOT" in taken.detail for taken in self.workspace.recall("parcels", day.name).copies)
            day.recalled, day.settled = True, set()
            assert not list(Path("deliveries").glob(f"*/parcels/{day.name}*/*"))
            for buyer in BUYERS:
                if (home(buyer) / "latest.json").exists() and latest(buyer)["release"] == day.name:
                    assert latest(buyer)["recalled"]
                    assert not latest(buyer)["folder"].startswith(day.name)

    @rule(pick=picks)
    def undo_a_recall(self, pick):
        if day := self.pick(pick, recalled=True):
            self.workspace.undo_recall("parcels", day.name)
            day.recalled = False
            for buyer in BUYERS:
                if (home(buyer) / "latest.json").exists() and latest(buyer)["release"] == day.name:
                    assert "recalled" not in latest(buyer) or day.name in self.lost_by_a_restore

    @rule(buyer=buyers)
    def resend(self, buyer):
        self.workspace.resend(buyer, "parcels")
        self.model.start_afresh(buyer)

    @rule(buyer=buyers, terms=st.sampled_from(list(TERMS)))
    def change_terms(self, buyer, terms):
        self.workspace.change_buyer(buyer, reset=True, **TERMS[terms])
        self.model.terms[buyer] = terms
        self.model.start_afresh(buyer)

    @rule(buyer=buyers, regions=st.sampled_from(GRANTS))
    def grant(self, buyer, regions):
        self.save(self.model.days[0].table)
        where = {"where": f"{self.column('region')}={','.join(regions)}"} if regions else {"all_rows": True}
        self.workspace.grant(buyer, "parcels", **where)
        self.model.grants[buyer] = regions

    def update(self, **options):
        self.save(self.model.days[0].table)
        self.workspace.update_dataset("parcels", **options)

    def column(self, name):
        return f"parcels.{name}" if self.kind == "product" else name

    @rule(name=st.sampled_from(PRICES))
    def rename_the_price(self, name):
        old = self.model.price
        if name != old:
            self.model.price = name
            self.update(rename={self.column(old): name})
            for buyer in (buyer for buyer, terms in self.model.terms.items() if terms in ("csv", "parquet")):
                self.model.start_afresh(buyer)

    @rule()
    def gain_sell_or_drop_a_column(self):
        model = self.model
        if model.has_cost:
            model.sells_cost, self.has_sold_cost = not model.sells_cost, True
            self.update(**{"add" if model.sells_cost else "drop": [self.column("cost")]})
        model.has_cost = True

    @rule()
    def forget(self):
        gone = self.workspace.forget("parcels", "2999-01-01", confirm=True).releases
        for day in self.model.days:
            day.forgotten |= day.name in gone
        assert not [path for path in Path(".scratch").rglob("*") if path.is_file() and path.name != "lock"]

    @rule()
    def back_up(self):
        Path("backup.db").unlink(missing_ok=True)
        maintenance.backup(WorkspaceFolder.open().vault, Path("backup.db"))
        self.backup = copy.deepcopy(self.model)
        shutil.copytree("datasets", "datasets in git", dirs_exist_ok=True)

    @precondition(lambda self: self.backup)
    @rule()
    def restore(self):
        folder = WorkspaceFolder.open()
        Path("vault.db").unlink()
        maintenance.restore(Path("backup.db"), folder.vault_url, folder.keys)
        shutil.copytree("datasets in git", "datasets", dirs_exist_ok=True)
        since, self.model = {day.name: day for day in self.model.days}, copy.deepcopy(self.backup)
        for day in self.model.days:
            for buyer, grants in since.get(day.name, day).grants.items():
                day.grants.setdefault(buyer, set()).update(grants)
            day.settled = set()
            if not list(Path("deliveries").glob(f"*/parcels/{day.name}*/*")) or since[day.name].recalled:
                self.lost_by_a_restore.add(day.name)

    @invariant()
    def sequences_only_rise(self):
        for path in Path("deliveries").glob("**/latest.json"):
            facts = json.loads(path.read_text())
            sequence, folder, release = self.sequences.get(path, (0, None, None))
            now = facts["sequence"], facts["folder"], facts["release"]
            assert now[0] > sequence or now == (sequence, folder, release)
            assert path.with_name(facts["folder"]).exists()
            self.sequences[path] = now

    @invariant()
    def manifests_verify_and_changes_are_never_written_over(self):
        for path in Path("deliveries").glob("**/manifest.json"):
            text = path.read_text()
            if self.manifests.get(path) != text:
                assert path not in self.manifests or not path.parent.name.startswith("changes-")
                assert Workspace.verify(path.parent, "key.pem").buyer == path.parts[1]
                self.manifests[path] = text

    def teardown(self):
        """Whatever the history ended with, one more `publish` puts every buyer right."""
        if sys.exc_info()[0] is None:
            self.publish(self.next_source(1))
            self.sequences_only_rise()
            self.manifests_verify_and_changes_are_never_written_over()
            done = Path.cwd()
            os.chdir(done.parent)
            shutil.rmtree(done)


@pytest.mark.parametrize("kind", ["table", "feed", "product"])
def test_a_buyer_holds_what_is_due_after_any_history(folder, forks, kind):
    count, made = int(os.environ.get("HISTORIES", 3 if kind == "feed" else 2)), []

    @seed(int(os.environ.get("HISTORIES_SEED", 0)))
    def sale():
        made.append(kind)
        return Sale(kind, forks, folder)

    options = {"phases": [Phase.generate], "suppress_health_check": list(HealthCheck), "report_multiple_bugs": False}
    run_state_machine_as_test(sale, settings=settings(max_examples=count, stateful_step_count=16, **options))
    assert len(made) >= count
