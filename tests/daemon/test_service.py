"""Status, reload, systemd's protocol, and a database that is locked or out of room."""

import contextlib
import ctypes
import json
import os
import signal
import socket
import sqlite3
from pathlib import Path

import pytest

from tests.lab.hosts import libc, wait_for
from tests.lab.network import PRIVATE4
from tests.lab.traffic import without_loss

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT, WAIT_FOR_THREADS = 17, 0x4206, 0x4207, 0x40000000


def test_status_shows_the_box_at_a_glance(network, box):
    network.join("phone")
    box.run("device add tablet")
    shown, status = box.run("status"), json.loads(box.run("status --json"))
    assert "198.51.100.1:51820" in shown
    assert "2, of which 1 online" in shown
    assert status["public_key"] == box.host.run("wg show beam0 public-key").strip()
    assert (status["problems"], abs(status["device_clock_lead_seconds"]) < 3) == ([], True)


def test_a_reload_applies_new_settings_keeps_old_ones_if_refused_and_loses_no_packet(network, box):
    phone = network.join("phone", "--full-tunnel")
    with without_loss(phone.host, box.host, box.addresses()[0]):
        box.config.write_text(
            f'server.public_host = "vpn.example"\n[wireguard]\nlan_networks = ["{PRIVATE4}"]\nport = 7000'
        )
        assert (
            box.host.attempt("beamd reload").stderr == "Warning: wireguard.port changes only at a restart\n"
        )
        assert phone.host.pings(PRIVATE4)
        assert "Endpoint = vpn.example:51820" in box.run("device add tablet")

        box.config.write_text("\nwireguard.lan = []")
        assert "line 2: unknown setting" in box.refusal("reload")
        box.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "the old settings and policy stay" in box.process.log)
        assert phone.host.pings(PRIVATE4)

        box.config.write_text("")
        box.process.send_signal(signal.SIGHUP)
        wait_for(lambda: not phone.host.pings(PRIVATE4))


@contextlib.contextmanager
def frozen_thread(pid, name):
    [thread] = (
        int(each.parent.name)
        for each in Path(f"/proc/{pid}/task").glob("*/comm")
        if each.read_text() == f"{name}\n"
    )
    nothing = ctypes.c_void_p()
    assert (
        libc.ptrace(PTRACE_SEIZE, thread, nothing, nothing)
        == libc.ptrace(PTRACE_INTERRUPT, thread, nothing, nothing)
        == 0
    )
    os.waitpid(thread, WAIT_FOR_THREADS)
    try:
        yield
    finally:
        libc.ptrace(PTRACE_DETACH, thread, nothing, nothing)


def test_the_watchdog_goes_hungry_while_the_packet_loop_is_stuck(network):
    box = network.box
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(box.host.path("/run/notify")))
        systemd.settimeout(5)
        box.start(NOTIFY_SOCKET="/run/notify", WATCHDOG_USEC="600000")
        assert {systemd.recv(200).split(b"\n")[0] for _ in range(4)} == {b"READY=1", b"WATCHDOG=1"}

        with frozen_thread(box.process.pid, "packets"):
            systemd.settimeout(1.5)
            with pytest.raises(TimeoutError):
                [systemd.recv(200) for _ in range(20)]
        systemd.settimeout(5)
        assert systemd.recv(200) == b"WATCHDOG=1"
        box.stop()
        assert b"STOPPING=1" in iter(lambda: systemd.recv(200), None)


def test_a_lock_held_by_another_program_fails_only_writes_and_only_while_it_lasts(network, box):
    phone = network.join("phone")
    with (
        without_loss(phone.host, box.host, box.addresses()[0]),
        contextlib.closing(sqlite3.connect(box.state / "beamd.db")) as other,
    ):
        other.execute("BEGIN EXCLUSIVE")
        for command in ("device add tablet", "device remove phone"):
            assert "locked by another program, and nothing was changed" in box.refusal(command)
        assert "phone" in box.run("device show phone")
        other.rollback()
        box.run("device add tablet")
    assert box.sql("SELECT name, member, full_tunnel FROM devices") == "phone|owner|0\ntablet|owner|0"


def test_a_full_disk_fails_only_writes_and_only_while_it_lasts(network):
    box = network.box
    box.state.mkdir()
    box.host.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", box.state])
    box.start()
    phone = network.join("phone")
    assert (
        "No space left"
        in box.host.attempt(["dd", "if=/dev/zero", f"of={box.state}/filler", "count=9999"]).stderr
    )
    with without_loss(phone.host, box.host, box.addresses()[0]):
        assert "its disk is full" in box.refusal("device add tablet")
        assert "problem  disk: 0 MiB free" in box.host.attempt("beamd doctor").stdout
        assert list(box.devices()) == ["phone"]
        box.host.run(["rm", box.state / "filler"])
        box.run("device add tablet")


def test_each_query_in_the_manual_runs_while_the_daemon_does(network, box):
    network.join("phone", "--group family")
    box.run("device add tablet --member guest")
    for command in ("invite create", "ban tablet", "route approve phone 192.168.5.0/24"):
        box.run(command)
    wait_for(lambda: box.sql("SELECT last_handshake FROM devices"))
    manual = (Path(__file__).parents[2] / "docs/database.md").read_text()
    queries = [block.partition("```")[0] for block in manual.split("```sql\n")[1:]]
    assert len(queries) >= 3
    assert all(map(box.sql, queries))
    for view in box.sql("SELECT name FROM sqlite_schema WHERE type = 'view'").split():
        assert f"## `{view}`" in manual
        assert isinstance(
            json.loads(box.host.run(["sqlite-utils", "rows", box.state / "beamd.db", view])), list
        )
        columns = box.sql(f"SELECT name FROM pragma_table_info('{view}')").split()
        assert all(
            f"`{column}`" in manual.partition(f"## `{view}`")[2].partition("\n## ")[0] for column in columns
        )
