"""beamd backup and restore."""

import contextlib
import grp
import os
from collections.abc import Iterator
from pathlib import Path

import click

from beamd._errors import BeamError
from beamd._files import write_file
from beamd._settings._load import (
    DEFAULT_PATH,
    MAX_SIZE,
    parse_settings,
    policy_path,
    read_settings_file,
    state_directory,
)
from beamd._text import read_bytes
from beamd.cli._options import config_option, file_argument
from beamd.cli._output import warn
from beamd.cli._socket import call, comes_back, config_in_use, daemon_or_lock, status_if_running
from beamd.client._satellite_state import is_attached
from beamd.host._directory import as_owner_of
from beamd.wire._admin import AdoptRestore


@click.command()
@file_argument
@config_option
def backup(file: Path) -> None:
    """Save the database, secrets, settings and policy.

    The daemon may keep running. FILE holds every key of the box, unencrypted: guard it as you do the box.
    """
    from beamd.coordinator._backup import create_backup, read_backup

    directory, file = state_directory(), file.resolve()
    if (file.exists() and not file.is_file()) or file.is_relative_to(directory.resolve()):
        raise BeamError(f"{file} cannot hold a backup; name a plain file outside {directory}")
    if not directory.exists():
        raise BeamError(f"{directory} does not exist, so there is nothing to back up; start beamd first")
    settings = read_settings_file(config_in_use(status_if_running()))
    with as_owner_of(directory):
        archive = create_backup(directory, settings)
    checked = read_backup(archive, f"a copy of {directory}")  # before it replaces an earlier, good one
    write_file(file, archive)
    click.echo(f"Saved {checked.devices} device(s), the secrets and the settings to {file}.")


@contextlib.contextmanager
def _replaced(path: Path, settings: bytes, what: str) -> Iterator[None]:
    """Undone if the block fails. The file may hold the admin key, so only the service may read it."""
    previous = path.with_name(f"{path.name}.before-restore")
    existed = path.exists()
    if settings == (read_bytes(path, MAX_SIZE) if existed else b""):
        yield
        return
    try:
        group = grp.getgrnam("beamd").gr_gid
    except KeyError:
        group = os.getegid()
    path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    if existed:
        path.replace(previous)
    try:
        write_file(path, settings, mode=0o640, owner=(0, group))
        yield
    except BaseException:
        if existed:
            previous.replace(path)
        else:
            path.unlink(missing_ok=True)
        raise
    click.echo(f"Wrote the {what} to {path}" + (f"; the old file is {previous}." if existed else "."))


@click.command()
@file_argument
@config_option
def restore(file: Path) -> None:
    """Restore a backup on a box with no devices.

    Clients connect with the files that they have. A damaged backup, or one from a newer beamd, is
    refused with nothing altered. A running daemon restarts by itself.
    """
    from beamd.coordinator import _backup
    from beamd.coordinator._box import find_collision
    from beamd.coordinator._policy_file import DEFAULT_TEXT
    from beamd.host._links import claimed_networks
    from beamd.store import _staging

    saved = _backup.read_backup(read_bytes(file, _backup.MAX_SIZE), str(file))
    interface = parse_settings(file / "beamd.toml", saved.settings, {}).wireguard.interface
    directory = state_directory()
    with daemon_or_lock() as running:
        with as_owner_of(directory):
            if is_attached(directory):
                raise BeamError("this machine is attached to another box; run `beamd detach` first")
            if not running:
                _staging.finish_restore(directory)
            _backup.refuse_unless_empty(directory)
        routes = claimed_networks(ignoring=running.interface if running else interface)
        if collision := find_collision(saved.box.subnets, routes):
            raise BeamError(f"the backup's subnet {collision}; remove that route first")
        config, policy = config_in_use(running), None
        # This machine's own file, such as a new package's, would otherwise take the backup's place.
        if saved.policy is not None or policy_path(config).exists():
            policy = (DEFAULT_TEXT if saved.policy is None else saved.policy).encode()
        with (
            _replaced(config or DEFAULT_PATH, saved.settings, "settings"),
            _replaced(policy_path(config), policy, "policy")
            if policy is not None
            else contextlib.nullcontext(),
            as_owner_of(directory),
        ):
            try:
                _staging.stage(directory, saved.state)
                if running:
                    call(AdoptRestore(), bool)
                else:
                    _staging.commit_staged(directory)
            finally:
                _staging.discard_staged(directory)
        if running:
            if not comes_back(lambda: not _staging.is_committed(directory) and status_if_running()):
                raise BeamError("the backup is restored, but beamd has not started again; run `beamd doctor`")
        else:
            with as_owner_of(directory):
                _staging.finish_restore(directory)
    start = "" if running else " Now start beamd: systemctl restart beamd"
    click.echo(f"Restored {saved.devices} device(s) as they were at {saved.created_at}.{start}")
    warn(
        "later changes are lost, bans among them: a device banned or removed since then can connect again, "
        "so check `beamd device list` and `beamd ban --list`"
    )
    warn("open invites and session tokens no longer work; machines log in again by themselves")
