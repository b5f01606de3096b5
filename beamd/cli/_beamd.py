"""The beamd command."""

import logging
from collections.abc import Callable
from pathlib import Path

import click

from beamd import __version__
from beamd._log import start_logging
from beamd.cli._backup import backup, restore
from beamd.cli._bans import ban, unban
from beamd.cli._devices import device
from beamd.cli._epochs import epoch
from beamd.cli._health import console, doctor, reload, status
from beamd.cli._import import import_server
from beamd.cli._invites import invite
from beamd.cli._members import member
from beamd.cli._options import Commands, chosen_config, config_option
from beamd.cli._policy import policy, route
from beamd.cli._records import audit, keys
from beamd.cli._relays import attach, detach, exits, relay


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="beamd %(version)s")
@config_option
def main() -> None:
    """Run and manage a private WireGuard network."""


@main.command()
@config_option
@click.option("--verbose", is_flag=True, help="Log each handshake too.")
@click.pass_obj
def serve(run_daemon: Callable[[Path | None], None], verbose: bool) -> None:
    """Run the daemon in the foreground.

    SIGTERM or Ctrl-C stops it, and SIGHUP reloads its settings and policy.
    """
    start_logging(logging.DEBUG if verbose else logging.INFO)
    run_daemon(chosen_config())


for command in (
    *(device, invite, member, ban, unban, policy, route, keys, audit, relay, exits, epoch),
    *(status, doctor, reload, console, backup, restore, import_server, attach, detach),
):
    main.add_command(command)
