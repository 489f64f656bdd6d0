"""Selects the marks of a validated source, and commits them to the vault as a release."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tabularmark.errors import ValidationError
from tabularmark.on_sale import kinds_of
from tabularmark.progress import report_progress
from tabularmark.publishing.context import ONLY_TABLE, Committed, ReleaseContext, SourceTable
from tabularmark.publishing.days import packed_source
from tabularmark.publishing.encode import flaw_in_copy
from tabularmark.publishing.intake import Planting, require_writable, supplied_decoys
from tabularmark.publishing.provenance import Provenance, check_provenance
from tabularmark.publishing.samples import pools_of
from tabularmark.searching.void_marks import void_marks
from tabularmark.settings import of_product, product_of
from tabularmark.sources import copy_names, reading_warnings
from tabularmark.validation.guard import Guard
from tabularmark.vault.commitments import terms_of
from tabularmark.vault.releases import Details, ReleaseRecord
from tabularmark_core.changes.files import CHANGE_TYPE, INSERT
from tabularmark_core.codebook.codebook import Codebook
from tabularmark_core.constraints.tally import lapsed
from tabularmark_core.embedding.decoys.screening import ScreenedDecoys
from tabularmark_core.embedding.detectability import breaking_warnings
from tabularmark_core.embedding.earlier import JoinedReleases, density_warning, share_of_moved_marks
from tabularmark_core.embedding.encoder import Encoder, Recipient
from tabularmark_core.embedding.marker import Marker
from tabularmark_core.embedding.protection import (
    Protection,
    first_biases,
    shortfall,
    too_few_marks,
    untraceable,
    what_is_left,
)
from tabularmark_core.embedding.rate import with_earlier_days
from tabularmark_core.embedding.samples import Pools
from tabularmark_core.embedding.selection import NO_ECHOES, SAMPLING, SELECTING, Echoes, Selector
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.selection import select_product
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.running.threads import each_table
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.naming import key_columns

_MOST_VOID_SHARE = 0.1  # of the marks, without a warning; the default density has about as many to spare
# Of a table's rows, from one release to the next. An export that loses more was probably cut off.
_MOST_LOST_SHARE = 1 / 3
_NAMES_SHOWN = 10  # in the warning about tables that the source has and the product lacks
# A product's release keeps these settings. A further copy goes by them, whatever they have become since.
_KEPT_PRODUCT_SETTINGS = {"tables", "keys", "follow"}


def commit(context: ReleaseContext, profiles: Mapping[str, Profile]) -> Committed:
    """Selects each table's marks, checks that a copy can be made with them, and stores them as one release."""
    pools = {name: pools_of(context, profiles, name) for name in context.tables}

    def selection_of(name: str) -> _Selection:
        return _Selection(context, context.tables[name], profiles[name], pools[name])

    selections = dict(zip(context.tables, each_table(selection_of, context.tables), strict=True))
    codebooks, warnings = _select_all(context, selections, profiles)
    report_progress("Committing the secrets")
    for name, selection in selections.items():
        if codebooks[name].rows:
            selection.require_usable(codebooks[name])
        warnings += selection.warnings(codebooks[name])
    if unsold := context.passed_over[:_NAMES_SHOWN]:
        warnings.append(f"These are not among the product's `tables`, so no copy has them: {', '.join(unsold)}.")
    release = _record(context, selections, codebooks)
    for selection in selections.values():
        selection.checkpoint.clear(SAMPLING, SELECTING)
    guards = {name: selection.guard for name, selection in selections.items()}
    return Committed(context, release, warnings, guards, profiles)


class _Selection:
    """The selection of one table's marks, with all that it depends on. Making one checks the source's provenance."""

    def __init__(self, context: ReleaseContext, table: SourceTable, profile: Profile, pools: Pools) -> None:
        current = table.workspace.vault.releases.current(table.dataset.name)
        plan = table.plan.in_terms_of(table.source.names, table.source.name)
        self.table = table
        self.pools = pools
        self._context = context
        self._plan = plan
        self._shrinkage_warning = _check_shrinkage(table, profile, current)
        self._previous = _previous_codebook(table, current)
        self.profile = with_earlier_days(profile, self._previous) if plan.append and self._previous else profile
        self.checkpoint = table.checkpoint.given(context.checkpoint_inputs, current.name if current else "")
        self.provenance = check_provenance(table, self.profile, context.grants) if profile.rows else Provenance()
        self.guard = table.guard(self.profile.types, profile.rows, plan.changed, plan.marks_rows)
        self._planting: Planting | None = None
        if plan.plant and profile.rows:
            self._planting = _prepare_decoys(table, self.profile, self.guard, self._previous)

    @property
    def has_shrunk(self) -> bool:
        return self._shrinkage_warning is not None

    def select(self, echoes: Echoes = NO_ECHOES) -> Codebook:
        """Returns the table's codebook. `echoes` are what the marks of a product's other tables set off in it."""
        table = self.table
        profile = self.profile
        if not profile.rows:
            return Codebook.empty(profile.names, profile.part_rows, self._plan.append, self._plan.naming)
        needs_marks = not table.may_lack_marks(profile.rows)
        releases = table.workspace.vault.codebooks.earlier_history(table.dataset.name, self._plan)
        other_releases = JoinedReleases(releases, table.source.runner.spill_store()) if releases else None
        last = table.workspace.vault.codebooks.last_metadata(table.dataset.name)
        selector = Selector(
            table.source,
            profile,
            self._plan,
            table.key,
            self.guard.suite,
            self._previous,
            needs_marks,
            other_releases,
            last,
            self.pools,
        )
        checkpoint = self.checkpoint if echoes is NO_ECHOES else self.checkpoint.within("echoes")
        decoys = self._planting.decoys if self._planting else None
        return selector.select(decoys, checkpoint, echoes=echoes)

    def require_usable(self, codebook: Codebook) -> None:
        """Raises if the codebook cannot serve even the first buyer. Once it is committed, it is final."""
        table = self.table
        buyer = next(iter(self._context.grants))
        encoder = Encoder(codebook, table.source.runner.spill_store())
        require_writable(table.dataset, table.source, encoder)
        encoding = encoder.encode({buyer: Recipient(self._context.codewords[buyer])})[buyer]
        if flaw := flaw_in_copy(table, self.guard, encoder, encoding):
            raise TabularMarkError(f"No copy of {table.source.name} can be made. {flaw}")
        encoder.marks.clear()

    def warnings(self, codebook: Codebook) -> Iterator[str]:
        """Yields warnings about the source and its marks. It raises if marks would move and the settings forbid it."""
        if self._shrinkage_warning:
            yield self._shrinkage_warning
        if missing_columns := self.table.on_sale.missing_warning(self.profile.file, self.table.all_names):
            yield missing_columns
        yield from self.provenance.warnings
        if codebook.rows and self.table.dataset.settings.is_marked:
            yield from self._warnings_about_marks(codebook)
        elif self._previous and self.pools.conditions:  # the samples would move as marks do
            warning = _check_moved_marks(self.table, self._previous, codebook, self.profile)
            if warning:
                yield warning

    def _warnings_about_marks(self, codebook: Codebook) -> Iterator[str]:
        table = self.table
        profile = self.profile
        plan = self._plan
        if self._planting:
            yield from self._planting.warnings
        if not table.may_lack_marks(profile.rows):
            protection = Protection.of(codebook, profile.rows, len(self._context.codewords))
            if self.has_shrunk:
                yield what_is_left(profile, protection)
            elif warning := shortfall(profile, plan, protection):
                yield warning
        if warning := _void_warning(table, codebook, self.provenance):
            yield warning
        yield from reading_warnings(table.snapshot, profile, plan)
        if self._previous and not plan.append:
            if warning := _check_moved_marks(table, self._previous, codebook, profile):
                yield warning
            if warning := density_warning(self._previous, codebook):
                yield warning
        yield from lapsed(plan.rules or (), profile.tallies, profile.file)
        yield from breaking_warnings(Marker.all_of(profile, table.key, plan))

    def details(self) -> Details:
        """Returns what the vault keeps so that a further copy can be made, whatever the settings become."""
        table = self.table
        settings = table.dataset.settings
        names = table.sold([*table.source.names, *table.source.partitions])
        # A column's type is the one in the settings, or else the one that it was released with, or else the source's.
        kinds = {name: kind for name, kind in (table.on_sale.released or {}).items() if name in names}
        kinds |= table.on_sale.columns or {}
        if any(name not in kinds for name in names):
            kinds = kinds_of(table.source, self.profile.types) | kinds
        return Details(
            rows=self.profile.rows,
            files=copy_names(table.dataset, table.snapshot, table.source),
            is_folder=table.snapshot.is_folder,
            format=table.source.header.format,
            read=settings.read.options(),
            types=self.profile.types,
            manifest=settings.manifest,
            order=table.order,
            partitions=table.source.partitions,
            suite=table.suite_digest,
            append=settings.append,
            columns={name: kinds[name] for name in table.sold(list(kinds))},
            renamed=dict(self._plan.naming.names),
        )


def _check_shrinkage(table: SourceTable, profile: Profile, current: ReleaseRecord | None) -> str | None:
    """Returns a warning if the table has lost many of the current release's rows, or raises if the settings say so."""
    settings = table.dataset.settings
    if current is None or settings.append or profile.rows >= (1 - _MOST_LOST_SHARE) * current.details.rows:
        return None
    lost = f"{profile.file} has {profile.rows:,} rows, and release {current.name} had {current.details.rows:,}."
    if settings.if_shrunk == "refuse":
        raise ValidationError(f"{lost} If it was not cut off, publish it with `if_shrunk: warn` in the settings.")
    return f"{lost} If it was cut off, take it back with `tabularmark recall`. `if_shrunk: refuse` would stop it."


def _previous_codebook(table: SourceTable, current: ReleaseRecord | None) -> Codebook | None:
    """Returns the codebook of the current release if it keeps any rows, or those of a feed's standing days as one."""
    codebooks = table.workspace.vault.codebooks
    if table.dataset.settings.append:
        days = codebooks.standing(table.dataset.name)
        return JoinedReleases(days, table.source.runner.spill_store()) if days else None
    if current is None:
        return None
    codebook = codebooks.read(current.name, table.source.runner.spill_store())
    return codebook if codebook.rows else None


def _prepare_decoys(table: SourceTable, profile: Profile, guard: Guard, previous: Codebook | None) -> Planting:
    """Returns the decoys that this release can plant, and keeps all that were supplied in the vault."""
    supplied = supplied_decoys(table.workspace, table.dataset, table.source.runner.scratch)
    rows = supplied
    if table.has_change_types and CHANGE_TYPE not in rows.column_names:
        rows = rows.append_column(CHANGE_TYPE, pa.repeat(INSERT, rows.num_rows))
    planting = Planting.of(ScreenedDecoys(rows, table.source, profile, table.key), guard, previous)
    if previous and table.dataset.settings.append:  # a real row does not come again each day
        decoys = planting.decoys
        planted_before, _ = previous.rows_with(decoys.identities)
        is_new = ~np.isin(decoys.identities[:, 0], planted_before.identities[:, 0])
        planting = replace(planting, decoys=decoys.where(is_new))
    table.workspace.vault.decoys.keep(table.dataset.name, supplied)
    return planting


def _void_warning(table: SourceTable, codebook: Codebook, provenance: Provenance) -> str | None:
    """Returns a warning if many of the codebook's marks are void, counting those that this source makes so."""
    name = table.dataset.name
    void = void_marks(table.workspace, name)
    void = np.union1d(void, provenance.void_marks.get(name, void))
    if not len(void):
        return None
    ids = [kept.marks.ids[:, 0] for kept in codebook.segments()]
    if not ids:
        return None
    share = np.isin(np.concatenate(ids), void).mean()
    if share > _MOST_VOID_SHARE:
        return (
            f"{share:.0%} of this release's marks accuse nobody, as a source was made from a copy that had them. "
            "For new marks, add the table again under another name."
        )
    return None


def _check_moved_marks(table: SourceTable, previous: Codebook, codebook: Codebook, profile: Profile) -> str | None:
    """Refuses a release that would show buyers many of their marks. If the seller asked for it, returns a warning."""
    share = share_of_moved_marks(previous, codebook, profile)
    if not share:
        return None
    settings = table.dataset.settings
    warning = (
        f"About {share:.0%} of the last release's rows are still in {profile.file}, but the columns that they are "
        "known by have changed. So their marks move, and a buyer who compares the two releases can find them."
    )
    last = previous.metadata
    named_key = set(key_columns(settings.row_id) or settings.known_by)
    last_key = set(last.id_columns or last.known_by or last.names)
    if settings.if_marks_move == "deliver" or (named_key and named_key != last_key):
        return warning
    fix = "Set `row_id` to columns that name each row for good"
    if not settings.row_id:
        fix += f", or have them found with `tabularmark dataset update {product_of(table.dataset.name)} --new-marks`"
    raise ValidationError(
        f"{warning} {fix}. Marks then move this once. `if_marks_move: deliver` lets them move each time."
    )


def _select_all(
    context: ReleaseContext, selections: Mapping[str, _Selection], profiles: Mapping[str, Profile]
) -> tuple[dict[str, Codebook], list[str]]:
    """Returns each table's codebook, and any warnings. A feed's days add up, so one need not trace by itself."""
    settings = context.dataset.settings
    buyer_count = len(context.codewords)
    if context.is_product:
        marked = [
            name for name, table in settings.tables.items() if table.is_marked or selections[name].pools.conditions
        ]
        selectors = {name: selection.select for name, selection in selections.items()}
        return select_product(context.product(profiles), selectors, marked, buyer_count, settings.must_trace)
    codebook = selections[ONLY_TABLE].select()
    must_trace = settings.must_trace and settings.is_marked and not settings.append
    if must_trace and (reason := too_few_marks(first_biases([codebook]), buyer_count)):
        if selections[ONLY_TABLE].has_shrunk:
            raise ValidationError(
                f"{context.source_name} has too few of the last release's rows to name a buyer: {reason}. If it was "
                "not cut off, lower `trace_from` to mark them more densely, or set `if_untraceable: deliver`."
            )
        raise untraceable(reason, profiles[ONLY_TABLE].distinct_rows)
    return {ONLY_TABLE: codebook}, []


def _record(
    context: ReleaseContext, selections: Mapping[str, _Selection], codebooks: Mapping[str, Codebook]
) -> ReleaseRecord:
    """Commits all tables in one transaction. No later source makes up for a feed's day, so it is owed from now on."""
    vault = context.workspace.vault
    dataset = context.dataset.name
    is_feed = context.dataset.settings.append
    terms = {}
    sources = {}
    for name, table in context.tables.items():
        terms[name] = terms_of(codebooks[name], [file.sha256 for file in table.snapshot.files])
        if is_feed:
            sources[name] = packed_source(table.snapshot, table.source.runner)

    turn = vault.database.turn(dataset) if is_feed else nullcontext()
    with turn, vault.database.write():
        product = None
        if context.is_product:
            details = _product_details(context, sum(selection.profile.rows for selection in selections.values()))
            product = vault.releases.commit(dataset, context.digest, Codebook.empty([], []), details, {})
        releases = []
        for name, selection in selections.items():
            release = vault.releases.commit(
                selection.table.dataset.name,
                context.digest,
                codebooks[name],
                selection.details(),
                selection.provenance.void_marks,
                terms[name],
                of_product(product.name, name) if product else None,
            )
            releases.append(release)
            if is_feed:
                vault.days.keep_source(release.name, sources[name])
                vault.copies.promise(release.name, context.grants)
        if product:
            commitments = [vault.commitments.of_release(release.name) for release in releases]
            digests = [commitment.digest for commitment in commitments if commitment]
            vault.commitments.commit_to_release(dataset, product.name, {"tables": digests})
    return product or releases[0]


def _product_details(context: ReleaseContext, rows: int) -> Details:
    """Returns the details of a product's release. Its files, format and types are blanks, as each table has those."""
    settings = context.dataset.settings
    return Details(
        rows=rows,
        files=[],
        is_folder=True,
        format="csv",
        read=ReadOptions(),
        types=[],
        manifest=settings.manifest,
        product=settings.model_dump(include=_KEPT_PRODUCT_SETTINGS),
    )
