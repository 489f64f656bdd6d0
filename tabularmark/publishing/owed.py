"""The days of a feed that some buyer is still to get, and reading their sources again."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from tabularmark.errors import ValidationError
from tabularmark.progress import report_progress
from tabularmark.publishing.intake import Intake, content_digest, options_of
from tabularmark.results.published import Published
from tabularmark.sources import open_source
from tabularmark.storage import DeniedError
from tabularmark.storage.listing import list_source
from tabularmark.storage.snapshot import Snapshot, snapshot
from tabularmark.vault.copies import FORGONE
from tabularmark.vault.releases import ReleaseRecord
from tabularmark_core import keyed
from tabularmark_core.errors import RetryableError, TabularMarkError
from tabularmark_core.running.runner import Runner
from tabularmark_core.running.spill import NO_CHECKPOINT


def _kept_folder(intake: Intake) -> Path:
    return intake.workspace.scratch_folder / f"owed-{keyed.derive(intake.key, 'owed').hex()[:16]}"


def keep_source(intake: Intake, release: ReleaseRecord) -> None:
    """Tomorrow's export may be written over today's before all buyers have it. On Dask there is no copy to keep."""
    place = _kept_folder(intake) / release.name
    for file in (file for file in intake.snapshot.files if file.copy):
        path = place / file.entry.name if intake.snapshot.is_folder else place
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        try:
            os.link(str(file.copy), path)
        except OSError:
            shutil.copyfile(str(file.copy), path)


def owed(intake: Intake) -> dict[str, list[str]]:
    """By release, oldest first, those of today's buyers who are still to get it."""
    found = intake.workspace.vault.copies.owed(intake.dataset.name).items()
    return {release: own for release, buyers in found if (own := [name for name in buyers if name in intake.grants])}


def drop_kept_sources(intake: Intake) -> None:
    """Those that no one waits for."""
    wanted = owed(intake)
    for path in (path for path in _kept_folder(intake).glob("*") if path.name not in wanted):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    with suppress(OSError):
        _kept_folder(intake).rmdir()


def _snapshots(intake: Intake, release: ReleaseRecord, runner: Runner) -> Iterator[Snapshot]:
    for uri in filter(None, [str(_kept_folder(intake) / release.name), release.details.source]):
        try:
            yield snapshot(list_source(intake.workspace.locate(uri), runner.scratch, intake.workspace.locate), runner)
        except (RetryableError, DeniedError):  # it may well be there
            raise
        except TabularMarkError:
            continue


def _taken_again(intake: Intake, release: ReleaseRecord, runner: Runner) -> Intake | None:
    """As if that day's source were published now. None if it is gone, or is no longer the same."""
    for taken in _snapshots(intake, release, runner):
        if content_digest(intake.key, taken) == release.details.content:
            source = open_source(taken, runner, options_of(release, intake.dataset))
            return replace(intake, snapshot=taken, source=source, existing=release, checkpoint=NO_CHECKPOINT)
    return None


def catch_up(intake: Intake, today: ReleaseRecord, serve: Callable[[Intake], Published]) -> Published:
    """Delivers the earlier days that are owed, oldest first. A buyer whose day fails gets no later one."""
    vault, failures, warnings, forgone = intake.workspace.vault, dict[str, str](), list[str](), list[str]()
    for name, buyers in owed(intake).items():
        release, buyers = vault.releases.named(name), [buyer for buyer in buyers if buyer not in failures]
        if not buyers or not release.details.append or release.number >= today.number:
            continue
        with intake.workspace.scratch() as scratch:
            try:
                if again := _taken_again(intake.only_for(buyers), release, Runner(scratch, report_progress)):
                    served = serve(again)
                    failures |= {
                        own: f"Release {name} has to come first. {why}" for own, why in served.failures.items()
                    }
                    warnings += served.warnings
                    continue
            except ValidationError:  # today's suite lets no further copy of it leave
                pass
            except TabularMarkError as error:
                failures |= dict.fromkeys(buyers, f"Release {name} has to come first. {error}")
                continue
        for buyer in buyers:
            vault.copies.record_stamp(name, buyer, FORGONE)
        forgone.append(f"{name} for {', '.join(buyers)}")
    if forgone:
        warnings.append(
            f"The sources of these releases are gone, have changed, or fail today's suite: {'; '.join(forgone)}. "
            "To deliver one after all, publish its source again."
        )
    return Published(today.dataset, today.name, [], 0, failures, warnings)
