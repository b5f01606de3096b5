"""beamd epoch ..."""

import json
import math
import time

import click

from beamd._text import printable
from beamd._times import describe_duration, parse_time
from beamd.cli._attester_keys import read_public_key
from beamd.cli._output import ago, json_option, print_json, print_listing, print_table
from beamd.cli._socket import call
from beamd.wire._admin import Gate, ListGated, RotateEpoch, SetAttester, ShowGated, Ungate
from beamd.wire._reports import EpochReport, GatedReport

attester_option = click.option(
    "--attester", metavar="KEY", help="Only this key may sign its scores: a PEM file, or base64."
)
_threshold_option = click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    metavar="SCORE",
    help="Show who would be in if this were enforced now. Nothing changes.",
)


def _print_epoch(report: EpochReport, as_json: bool, *, is_trial: bool = False) -> None:
    if as_json:
        print_json(report)
        return
    rule = f"a score of at least {report.threshold:g}, at most {report.max_benchmark_age} s old"
    if is_trial:
        click.echo(f"A trial, which changes nothing: if a device needed {rule}.")
    else:
        left = describe_duration(parse_time(report.expiry_utc) - time.time())
        click.echo(f"Epoch {report.epoch_id} ends in {left}. A device needs {rule}.")
        if report.mode != "enforce":
            click.echo('Report only: nobody is cut off until epoch.mode is "enforce".')
    print_listing(
        report.devices,
        False,
        ("NAME", "NETWORK", "MEMBERSHIP", "SINCE", "SIGNER", "REASON"),
        lambda r: (
            *(r.name, "in" if r.has_network else "out", r.membership, r.since and ago(r.since)),
            *("attester" if r.attester else "itself", r.reason),
        ),
        "No device is gated. Invite one with: beamd invite create --gated",
    )


@click.command("list")
@_threshold_option
@json_option
def list_gated(threshold: float | None, as_json: bool) -> None:
    """List the gated devices: who is in, who is out, and why."""
    if threshold is not None and math.isnan(threshold):
        raise click.UsageError("the threshold is not a number; give one from 0 to 1")
    _print_epoch(call(ListGated(threshold), EpochReport), as_json, is_trial=threshold is not None)


@click.group(invoke_without_command=True, commands=[list_gated])
@_threshold_option
@json_option
@click.pass_context
def epoch(context: click.Context, threshold: float | None, as_json: bool) -> None:
    """Show and manage the devices that must pass checks.

    With no command, it lists them. To try a threshold for a while, set epoch.mode to "report-only".
    """
    if context.invoked_subcommand is None:
        context.invoke(list_gated, threshold=threshold, as_json=as_json)
    elif threshold is not None or as_json:
        raise click.UsageError(f"put the options after {context.invoked_subcommand}")


@epoch.command()
@click.argument("name")
@json_option
def show(name: str, as_json: bool) -> None:
    """Show one device's verdict, and all of its latest scores."""
    report = call(ShowGated(name), GatedReport)
    if as_json:
        print_json(report)
        return
    fields = {
        "Name": report.name,
        "Network": "in" if report.has_network else "out",
        "Membership": f"{report.membership}: {report.reason}",
        "Since": report.since,
        "Attester": report.attester,
    }
    if benchmark := report.benchmark:
        fields |= {
            "Benchmark": benchmark.timestamp,
            "Suite": benchmark.suite_version,
            "Notes": benchmark.notes,
        }
        fields |= {f"Score {each}": json.dumps(value) for each, value in benchmark.scores.items()}
    print_table(None, ((printable(label), printable(value or "-")) for label, value in fields.items()))


@epoch.command()
@json_option
def rotate(as_json: bool) -> None:
    """End the epoch now: judge every gated device, and change the keys."""
    _print_epoch(call(RotateEpoch(), EpochReport), as_json)


@epoch.command()
@click.argument("name")
@attester_option
def gate(name: str, attester: str | None) -> None:
    """Gate a machine that has joined already. It is out until an epoch ends with a good score."""
    report = call(Gate(name, None if attester is None else read_public_key(attester)), GatedReport)
    state = "keeps the network" if report.has_network else "is out until an epoch ends with a good score"
    click.echo(f"{report.name} is gated, and {state}.")


@epoch.command()
@click.argument("name")
def ungate(name: str) -> None:
    """Give a gated device the network with no checks."""
    click.echo(f"{call(Ungate(name), str)} is no longer gated.")


@epoch.command("attester")
@click.argument("name")
@click.argument("key", required=False)
@click.option("--none", is_flag=True, help="Let the device sign for itself again.")
def set_attester(name: str, key: str | None, none: bool) -> None:
    """Let only KEY sign a device's scores.

    KEY is an Ed25519 public key: a PEM file, or 32 bytes in base64.
    """
    if (key is None) != none:
        raise click.UsageError("give either a KEY or --none")
    report = call(SetAttester(name, None if key is None else read_public_key(key)), GatedReport)
    click.echo(f"From the next epoch on, {report.name} is judged on what {report.attester or 'it'} signs.")
