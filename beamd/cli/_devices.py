"""beamd device ..."""

import shutil
import sys

import click

from beamd._errors import BeamError
from beamd.cli._output import (
    ago,
    json_option,
    make_output_private,
    print_json,
    print_listing,
    print_table,
    size,
    warn,
)
from beamd.cli._socket import call
from beamd.wire._admin import AddDevice, ListDevices, RemoveDevice, SetGroups, ShowDevice
from beamd.wire._keys import encode_key, generate_private_key, public_key_of
from beamd.wire._reports import AddedDevice, DeviceReport
from beamd.wireguard._client_file import render_client_file

_QUIET_ZONE = 3


def _print_qr_code(text: str) -> None:
    """In set colours: under a terminal's own, the code would be inverted on some, and not scan."""
    import segno

    try:
        rows = [
            list(row)
            for row in segno.make_qr(text.replace(" ", ""), error="L").matrix_iter(border=_QUIET_ZONE)
        ]
    except segno.DataOverflowError:
        warn("the file is too long for a QR code; copy it to the device instead")
        return
    if shutil.get_terminal_size().columns < len(rows):
        warn(f"the QR code needs {len(rows)} columns; widen the window or make the font smaller")
    for upper, lower in zip(rows[::2], [*rows[1::2], [0] * len(rows)], strict=True):
        line = "".join(
            " \u2584\u2580\u2588"[2 * top + bottom] for top, bottom in zip(upper, lower, strict=True)
        )
        click.echo(f"\x1b[38;5;16;48;5;231m{line}\x1b[0m".encode())


@click.group()
def device() -> None:
    """Add, list, show and remove devices."""


@device.command()
@click.argument("name")
@click.option("--full-tunnel", is_flag=True, help="Send all of the device's traffic through the box.")
@click.option("--member", metavar="MEMBER", help="Whose it is; a new name adds a member. Default: the owner.")
@click.option("--group", "groups", metavar="GROUP", multiple=True, help="Put it in a group. May be repeated.")
@click.option("--public-key", metavar="KEY", help="Use a key that the device made itself.")
def add(
    name: str, full_tunnel: bool, member: str | None, groups: tuple[str, ...], public_key: str | None
) -> None:
    """Add a device, and show its file once.

    A terminal gets a QR code for the WireGuard app as well. A pipe or file gets the wg-quick file
    alone. The private key is made by this command and stored nowhere.
    """
    if sys.stdout is None:
        raise BeamError("standard output is closed, so the device's file would be lost; send it to a file")
    private_key = None
    if public_key is None:
        private_key = generate_private_key()
        public_key = encode_key(public_key_of(private_key))
    added = call(AddDevice(name, public_key, full_tunnel, member, list(groups)), AddedDevice)
    text, report = render_client_file(added.client, private_key), added.device
    make_output_private()
    try:
        # Not through sys.stdout, which would keep what it failed to write and fail again at exit.
        with open(sys.stdout.fileno(), "w", closefd=False) as output:
            output.write(text)
    except OSError as error:
        call(RemoveDevice(report.name), DeviceReport)
        raise BeamError(f"cannot write the file: {error.strerror}; nothing was added, so try again") from None
    if sys.stdout.isatty():
        click.echo()
        if private_key:
            _print_qr_code(text)
            click.echo(f"\nAdded {report.name} at {report.address}. Scan the code in the WireGuard app now:")
            click.echo("its key is stored nowhere and cannot be shown again.")
        else:
            click.echo(f"Added {report.name} at {report.address}. Put its private key in the file above.")
    elif report.name != name:
        click.echo(f"The device is named {report.name}.", err=True)
    for warning in added.warnings:
        warn(warning)


def _handshake_of(report: DeviceReport) -> str:
    return (
        "(banned)" if report.banned else "(quarantined)" if report.quarantined else ago(report.last_handshake)
    )


@device.command("list")
@json_option
def list_devices(as_json: bool) -> None:
    """List the devices and their traffic."""
    print_listing(
        call(ListDevices(), list[DeviceReport]),
        as_json,
        ("NAME", "ADDRESS", "MEMBER", "HANDSHAKE", "ENDPOINT", "RECEIVED", "SENT"),
        lambda r: (
            *(r.name, r.address, r.member, _handshake_of(r), r.endpoint),
            *(size(r.received_bytes), size(r.sent_bytes)),
        ),
        "No devices yet. Add one with: beamd device add NAME",
    )


@device.command()
@click.argument("name")
@json_option
def show(name: str, as_json: bool) -> None:
    """Show all that is known of one device."""
    report = call(ShowDevice(name), DeviceReport)
    if as_json:
        print_json(report)
        return
    fields = {
        "Name": report.name,
        "Addresses": ", ".join(filter(None, (report.address, report.address6))),
        "Member": report.member,
        "Groups": ", ".join(report.groups),
        "Routes": ", ".join(report.routes),
        "Full tunnel": {True: "yes", False: "no", None: "unknown"}[report.full_tunnel],
        "Public key": report.public_key,
        "Wavry id": report.wavry_id,
        "Banned": "yes" if report.banned else "no",
        "Gated": "yes, and quarantined" if report.quarantined else "yes" if report.gated else "no",
        "Online": "yes" if report.online else "no",
        "Endpoint": report.endpoint,
        "Last handshake": ago(report.last_handshake),
        "Traffic": f"{size(report.received_bytes)} received from it, {size(report.sent_bytes)} sent to it",
        "Added": report.created_at,
    }
    print_table(None, ((label, value or "-") for label, value in fields.items()))


@device.command("groups")
@click.argument("name")
@click.argument("groups", nargs=-1)
@click.option("--none", is_flag=True, help="Take it out of every group.")
def set_groups(name: str, groups: tuple[str, ...], none: bool) -> None:
    """Replace a device's groups."""
    if bool(groups) == none:
        raise click.UsageError("give either some GROUPS or --none")
    report = call(SetGroups(name, list(groups)), DeviceReport)
    click.echo(f"{report.name} is in {', '.join(report.groups) or 'no group'}.")


@device.command()
@click.argument("name")
def remove(name: str) -> None:
    """Remove a device, cutting its traffic at once."""
    click.echo(f"Removed {call(RemoveDevice(name), DeviceReport).name}.")
