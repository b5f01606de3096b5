"""beam attest, and the options with which `beam up` does the same on a timer."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict, TypeVar

import click
import msgspec

from beamd._errors import BeamError
from beamd._text import printable, read_bytes
from beamd._times import parse_duration
from beamd.cli._output import json_option, print_json
from beamd.client._state import Check, read_membership, state_directory
from beamd.wire._names import normalise_name

_Command = TypeVar("_Command", bound=Callable[..., None])

_MAX_COMMAND, _MAX_SECONDS = 4096, 86400


class CheckOptions(TypedDict):
    attest_command: str | None
    attest_every: str | None
    attest_timeout: str | None


def check_options(command: _Command) -> _Command:
    for name, metavar, about in (
        ("timeout", "DURATION", "How long that command may take. Default: 20s."),
        ("every", "DURATION", "How often it runs. Default: auto, which suits the box's epochs."),
        (
            "command",
            "COMMAND",
            "For a gated machine: a shell command that prints its scores. Empty for none.",
        ),
    ):
        command = click.option(f"--attest-{name}", metavar=metavar, help=about)(command)
    return command


def _seconds(typed: str) -> int:
    if not 1 <= (seconds := parse_duration(typed)) <= _MAX_SECONDS:
        raise BeamError(f"{typed!r} is too short or too long for a check; give from 1s to 1d")
    return seconds


def amended_check(check: Check | None, options: CheckOptions) -> Check | None:
    command, every, limit = options["attest_command"], options["attest_every"], options["attest_timeout"]
    if command is not None:
        if len(command) > _MAX_COMMAND or command.encode(errors="replace").decode() != command:
            raise BeamError("the attest command is too long or is not UTF-8; put it in a script")
        check = msgspec.structs.replace(check or Check(""), command=command) if command.strip() else None
    if not check:
        if every is not None or limit is not None:
            raise click.UsageError("there is no command to time; give --attest-command too")
        return None
    return Check(
        check.command,
        check.every if every is None else None if every == "auto" else _seconds(every),
        check.time_limit if limit is None else _seconds(limit),
    )


@click.command()
@click.argument("file", type=click.Path(path_type=Path, readable=False, allow_dash=True))
@click.option("--suite-version", metavar="TEXT", help="What made the scores. Default: this beam's version.")
@click.option("--notes", metavar="TEXT", help="Words for the admin.")
@click.option("--for", "other", metavar="NAME", help="Vouch for that device, as its attester. Needs --key.")
@click.option(
    "--key",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    help="Sign with this attester's private key, in PEM.",
)
@json_option
def attest(
    file: Path,
    suite_version: str | None,
    notes: str | None,
    other: str | None,
    key: Path | None,
    as_json: bool,
) -> None:
    """Sign a gated machine's scores, and submit them.

    FILE, or - for standard input, holds one JSON object with an "overall" from 0 to 1.
    """
    import trio

    from beamd.cli._attester_keys import read_private_key
    from beamd.client._enrolment import open_session
    from beamd.client._scores import MAX_SIZE, Report, parse_scores

    if other is not None and not key:
        raise click.UsageError("only an attester can vouch for another device; give its --key")
    own_name = read_membership(state_directory()).name
    if str(file) != "-":
        scores = parse_scores(read_bytes(file, MAX_SIZE), str(file))
    elif len(data := sys.stdin.buffer.read(MAX_SIZE + 1)) <= MAX_SIZE:
        scores = parse_scores(data, "standard input")
    else:
        raise BeamError(f"standard input has over {MAX_SIZE >> 20} MiB; check what feeds it")
    texts = (each and printable(each) for each in (suite_version, notes))
    report = Report(own_name if other is None else normalise_name(other, "device"), scores, *texts)
    session = open_session(state_directory())
    received = trio.run(report.submit, session, read_private_key(key).sign if key else session.sign)
    if as_json:
        print_json(received)
    else:
        outlook = (
            f"Unless a newer one comes, at {received.expiry_utc} {report.node_id} will be {received.outlook}."
        )
        click.echo(f"Received. {printable(outlook)}")
