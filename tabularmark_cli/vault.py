"""`tabularmark vault`."""

from pathlib import Path

import typer

from tabularmark_cli.shared import emit, open_records, open_workspace, options, say, warn

app = typer.Typer(no_args_is_help=True, help="Back up, restore, verify and upgrade the vault, and rotate its key.")


@app.command()
def backup(file: Path) -> None:
    """Write and verify a backup. Its secrets stay encrypted, and the master key is not in it."""
    from tabularmark.vault import maintenance

    maintenance.backup(open_workspace().vault, file)
    say(f"Wrote and verified {file}. It opens only with today's master key, so keep that too, in another place.")


@app.command()
def restore(file: Path) -> None:
    """Fill a missing or unused vault from a backup, and say what the backup lacks."""
    from tabularmark.checkup.records import gaps_in_the_vault, lost_buyers
    from tabularmark.folder import WorkspaceFolder
    from tabularmark.vault import maintenance

    workspace = WorkspaceFolder.open(options.workspace)
    maintenance.restore(file, workspace.vault_url, workspace.keys)
    say(f"Restored the vault from {file}.")
    for gap in [*gaps_in_the_vault(workspace), *lost_buyers(workspace)]:
        warn(gap)


@app.command()
def verify() -> None:
    """Check that every secret opens and that the audit trail is whole."""
    from tabularmark.vault import maintenance

    counts = maintenance.verify(open_workspace().vault)
    listed = ", ".join(f"{count:,} in {table}" for table, count in counts.items())
    say(f"The vault is sound: {listed}.")


@app.command("public-key")
def public_key() -> None:
    """Print the key with which downloads and cases are verified. It is no secret, and never changes."""
    say(open_workspace().vault.commitments.signer.public_key.rstrip())


@app.command()
def upgrade() -> None:
    """Add synopses, which speed up tracing, to large datasets that lack them. The vault stays in use."""
    vault = open_workspace().vault
    added = sum(vault.codebooks.add_synopses(dataset) for dataset in vault.releases.dataset_names())
    say(f"The vault is up to date. {added:,} segments got a synopsis.")


@app.command("rotate-key")
def rotate_key() -> None:
    """Encrypt every secret under a new master key. Delivered copies stay traceable."""
    from tabularmark.vault import maintenance
    from tabularmark.vault.keys import VARIABLE

    workspace = open_workspace()
    old_key_file = maintenance.rotate_key(workspace.vault)
    say(f"The new master key is in {workspace.keys.file}. Back it up, and make a new backup of the vault.")
    if workspace.keys.in_variable:
        say(f"Set {VARIABLE} to it everywhere. Keep the old value for as long as you keep older backups.")
    elif old_key_file:
        say(f"Older backups need the old key, which is in {old_key_file}. Move it somewhere safe.")


@app.command()
def audit() -> None:
    """Print the audit trail, as a line of JSON for each entry, with who acted."""
    for entry in open_records().vault.audit.entries():
        emit(entry)
