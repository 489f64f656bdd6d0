"""From a validated source to a release whose secrets are in the vault."""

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
from tabularmark_core.embedding.selection import NO_ECHOES, SAMPLING, SELECTING, Echoes, Selector
from tabularmark_core.errors import TabularMarkError
from tabularmark_core.products.selection import select_product
from tabularmark_core.profiling.profile import Profile
from tabularmark_core.tables.base import ReadOptions
from tabularmark_core.tables.naming import key_columns

_FEW_VOID = 0.1  # of the marks; the default density has about as many to spare
_MOST_LOST = 1 / 3  # of a table's rows, from one release to the next. An export that loses more was probably cut off
_NAMES_SHOWN = 10
_OF_A_PRODUCTS_RELEASE = {"tables", "keys", "follow"}  # the settings that a further copy goes by, whatever they become


def _planting(table: SourceTable, profile: Profile, guard: Guard, previous: Codebook | None) -> Planting:
    supplied = supplied_decoys(table.workspace, table.dataset, table.source.runner.scratch)
    rows = supplied
    if table.has_change_types and CHANGE_TYPE not in rows.column_names:
        rows = rows.append_column(CHANGE_TYPE, pa.repeat(INSERT, rows.num_rows))
    planting = Planting.of(ScreenedDecoys(rows, table.source, profile, table.key), guard, previous)
    if previous and table.dataset.settings.append:  # a real row does not come again each day
        earlier = previous.rows_with(planting.decoys.identities)[0].identities[:, 0]
        planting = replace(planting, decoys=planting.decoys.where(~np.isin(planting.decoys.identities[:, 0], earlier)))
    table.workspace.vault.decoys.keep(table.dataset.name, supplied)
    return planting


def _void_warning(table: SourceTable, codebook: Codebook, provenance: Provenance) -> Iterator[str]:
    name = table.dataset.name
    void = void_marks(table.workspace, name)
    void = np.union1d(void, provenance.void_marks.get(name, void))
    ids = [kept.marks.ids[:, 0] for kept in codebook.segments()] if len(void) else []
    if ids and (share := np.isin(np.concatenate(ids), void).mean()) > _FEW_VOID:
        yield (
            f"{share:.0%} of this release's marks accuse nobody, as a source was made from a copy that had them. "
            "For new marks, add the table again under another name."
        )


def _shrinkage(table: SourceTable, profile: Profile, current: ReleaseRecord | None) -> list[str]:
    settings = table.dataset.settings
    if current is None or settings.append or profile.rows >= (1 - _MOST_LOST) * current.details.rows:
        return []
    lost = f"{profile.file} has {profile.rows:,} rows, and release {current.name} had {current.details.rows:,}."
    if settings.if_shrunk == "refuse":
        raise ValidationError(f"{lost} If it was not cut off, publish it with `if_shrunk: warn` in the settings.")
    return [f"{lost} If it was cut off, take it back with `tabularmark recall`. `if_shrunk: refuse` would stop it."]


def _moved_marks(table: SourceTable, previous: Codebook, codebook: Codebook, profile: Profile) -> list[str]:
    """Refuses a release that would show buyers many of their marks. If the seller has asked for it, it only warns."""
    if not (share := share_of_moved_marks(previous, codebook, profile)):
        return []
    settings, last = table.dataset.settings, previous.metadata
    moved = (
        f"About {share:.0%} of the last release's rows are still in {profile.file}, but the columns that they are "
        "known by have changed. So their marks move, and a buyer who compares the two releases can find them."
    )
    named = set(key_columns(settings.row_id) or settings.known_by)
    if settings.if_marks_move == "deliver" or (named and named != set(last.id_columns or last.known_by or last.names)):
        return [moved]
    fix = "Set `row_id` to columns that name each row for good"
    if not settings.row_id:
        fix += f", or have them found with `tabularmark dataset update {product_of(table.dataset.name)} --new-marks`"
    raise ValidationError(
        f"{moved} {fix}. Marks then move this once. `if_marks_move: deliver` lets them move each time."
    )


def _previous(table: SourceTable, current: ReleaseRecord | None) -> Codebook | None:
    """Returns the current release, or the standing days of a feed as one."""
    codebooks = table.workspace.vault.codebooks
    if table.dataset.settings.append:
        days = codebooks.standing(table.dataset.name)
        return JoinedReleases(days, table.source.runner.spill_store()) if days else None
    if current is None or not (codebook := codebooks.read(current.name, table.source.runner.spill_store())).rows:
        return None
    return codebook


class _Selection:
    """One table's marks, with all that they go by."""

    def __init__(self, context: ReleaseContext, table: SourceTable, profile: Profile) -> None:
        source, current = table.source, table.workspace.vault.releases.current(table.dataset.name)
        plan = table.plan.in_terms_of(source.names, source.name)
        self._context, self.table, self._plan = context, table, plan
        self._shrinkage, self._previous = _shrinkage(table, profile, current), _previous(table, current)
        self.profile = with_earlier_days(profile, self._previous) if plan.append and self._previous else profile
        self.checkpoint = table.checkpoint.given(context.terms, current.name if current else "")
        self.provenance = check_provenance(table, self.profile, context.grants) if profile.rows else Provenance()
        self.guard = table.guard(self.profile.types, profile.rows, plan.changed, plan.marks_rows)
        is_planted = plan.plant and profile.rows
        self._planting = _planting(table, self.profile, self.guard, self._previous) if is_planted else None

    @property
    def has_shrunk(self) -> bool:
        return bool(self._shrinkage)

    def select(self, echoes: Echoes = NO_ECHOES) -> Codebook:
        table, profile = self.table, self.profile
        if not profile.rows:
            return Codebook.empty(profile.names, profile.part_rows, self._plan.append, self._plan.naming)
        needs_marks = not table.may_lack_marks(profile.rows)
        releases = table.workspace.vault.codebooks.besides_the_last(table.dataset.name, self._plan)
        others = JoinedReleases(releases, table.source.runner.spill_store()) if releases else None
        selector = Selector(
            table.source, profile, self._plan, table.key, self.guard.suite, self._previous, needs_marks, others
        )
        checkpoint = self.checkpoint if echoes is NO_ECHOES else self.checkpoint.within("echoes")
        return selector.select(self._planting.decoys if self._planting else None, checkpoint, echoes=echoes)

    def require_usable(self, codebook: Codebook) -> None:
        """A committed codebook is final, so one that cannot serve even the first buyer is refused while it can be."""
        table, first = self.table, next(iter(self._context.grants))
        encoder = Encoder(codebook, table.source.runner.spill_store())
        require_writable(table.dataset, table.source, encoder)
        encoding = encoder.encode({first: Recipient(self._context.codewords[first])})[first]
        if flaw := flaw_in_copy(table, self.guard, encoder, encoding):
            raise TabularMarkError(f"No copy of {table.source.name} can be made. {flaw}")
        encoder.marks.clear()

    def warnings(self, codebook: Codebook) -> Iterator[str]:
        table, profile, plan, previous = self.table, self.profile, self._plan, self._previous
        yield from self._shrinkage
        yield from filter(None, [table.on_sale.missing_warning(profile.file, table.all_names)])
        yield from self.provenance.warnings
        if not codebook.rows or not table.dataset.settings.is_marked:
            return
        if self._planting:
            yield from self._planting.warnings
        if not table.may_lack_marks(profile.rows):
            protection = Protection.of(codebook, profile.rows, len(self._context.codewords))
            if self.has_shrunk:
                yield what_is_left(profile, protection)
            else:
                yield from filter(None, [shortfall(profile, plan, protection)])
        yield from _void_warning(table, codebook, self.provenance)
        yield from reading_warnings(table.snapshot, profile, plan)
        if previous and not plan.append:
            yield from _moved_marks(table, previous, codebook, profile)
            yield from filter(None, [density_warning(previous, codebook)])
        yield from lapsed(plan.rules or (), profile.tallies, profile.file)
        yield from breaking_warnings(Marker.all_of(profile, table.key, plan))

    def details(self) -> Details:
        table, settings, on_sale = self.table, self.table.dataset.settings, self.table.on_sale
        names = table.sold([*table.source.names, *table.source.partitions])
        columns = {name: kind for name, kind in (on_sale.released or {}).items() if name in names}
        columns |= on_sale.columns or {}
        if not columns.keys() >= set(names):
            columns = kinds_of(table.source, self.profile.types) | columns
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
            columns={name: columns[name] for name in table.sold(list(columns))},
            renamed=dict(self._plan.naming.names),
        )


def _select(
    context: ReleaseContext, selections: Mapping[str, _Selection], profiles: Mapping[str, Profile]
) -> tuple[dict[str, Codebook], list[str]]:
    """Returns each table's codebook, and any warnings. A feed's days add up, so one need not trace by itself."""
    settings, buyers = context.dataset.settings, len(context.codewords)
    if context.is_product:
        marked = [name for name, table in settings.tables.items() if table.is_marked]
        selectors = {name: selection.select for name, selection in selections.items()}
        return select_product(context.product(profiles), selectors, marked, buyers, settings.must_trace)
    codebook = selections[ONLY_TABLE].select()
    if settings.must_trace and not settings.append and (why := too_few_marks(first_biases([codebook]), buyers)):
        if selections[ONLY_TABLE].has_shrunk:
            raise ValidationError(
                f"{context.source_name} has too few of the last release's rows to name a buyer: {why}. If it was not "
                "cut off, lower `trace_from` to mark them more densely, or set `if_untraceable: deliver`."
            )
        raise untraceable(why, profiles[ONLY_TABLE].distinct_rows)
    return {ONLY_TABLE: codebook}, []


def _product_details(context: ReleaseContext, rows: int) -> Details:
    settings = context.dataset.settings
    kept = settings.model_dump(include=_OF_A_PRODUCTS_RELEASE)
    nothing = {"files": [], "format": "csv", "read": ReadOptions(), "types": []}
    return Details(rows=rows, is_folder=True, manifest=settings.manifest, product=kept, **nothing)


def _record(
    context: ReleaseContext, selections: Mapping[str, _Selection], codebooks: Mapping[str, Codebook]
) -> ReleaseRecord:
    """Commits all tables in one transaction. No later source makes up for a feed's day, so it is owed from now on."""
    vault, name, append = context.workspace.vault, context.dataset.name, context.dataset.settings.append
    terms, sources = {}, {}
    for table_name, table in context.tables.items():
        terms[table_name] = terms_of(codebooks[table_name], [file.sha256 for file in table.snapshot.files])
        if append:
            sources[table_name] = packed_source(table.snapshot, table.source.runner)
    with vault.database.turn(name) if append else nullcontext(), vault.database.write():
        product, releases = None, []
        if context.is_product:
            details = _product_details(context, sum(selection.profile.rows for selection in selections.values()))
            product = vault.releases.commit(name, context.digest, Codebook.empty([], []), details, {})
        for table_name, selection in selections.items():
            stored = codebooks[table_name], selection.details(), selection.provenance.void_marks, terms[table_name]
            release_name = of_product(product.name, table_name) if product else None
            releases.append(vault.releases.commit(selection.table.dataset.name, context.digest, *stored, release_name))
            if append:
                vault.days.keep_source(releases[-1].name, sources[table_name])
                vault.copies.promise(releases[-1].name, context.grants)
        if product:
            commitments = filter(None, (vault.commitments.of_release(release.name) for release in releases))
            vault.commitments.commit_to_release(name, product.name, {"tables": [made.digest for made in commitments]})
    return product or releases[0]


def commit(context: ReleaseContext, profiles: Mapping[str, Profile]) -> Committed:
    selections = {name: _Selection(context, table, profiles[name]) for name, table in context.tables.items()}
    codebooks, warnings = _select(context, selections, profiles)
    report_progress("Committing the secrets")
    for name, selection in selections.items():
        if codebooks[name].rows:
            selection.require_usable(codebooks[name])
        warnings += selection.warnings(codebooks[name])
    if others := context.passed_over[:_NAMES_SHOWN]:
        warnings.append(f"These are not among the product's `tables`, so no copy has them: {', '.join(others)}.")
    release = _record(context, selections, codebooks)
    for selection in selections.values():
        selection.checkpoint.clear(SAMPLING, SELECTING)
    guards = {name: selection.guard for name, selection in selections.items()}
    return Committed(context, release, warnings, guards, profiles)
