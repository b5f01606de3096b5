"""Reads the filter tables of iptables, in both of its back ends. nft cannot explain their matches."""

import functools
import os
import shlex
from collections.abc import Iterator
from ipaddress import ip_network
from pathlib import Path

from beamd.host._filters._walk import PASS, Entry, Filter, Packet, Step, provided
from beamd.host._programs import find_program, run_program

_VERDICTS = {"ACCEPT": Step("accept"), "DROP": Step("drop"), "REJECT": Step("drop"), "RETURN": Step("return")}
_HARMLESS = ("-m", "--comment", "--limit", "--limit-burst", "--reject-with", "--log-prefix")


def _has_port(ports: str, port: int) -> bool:
    ranges = (each.split(":") for each in ports.split(","))
    return any(int(ends[0]) <= port <= int(ends[-1]) for ends in ranges)


def _holds(option: str, value: str, packet: Packet) -> bool | None:
    match option:
        case "-i" | "-o":
            name = packet.inward if option == "-i" else packet.outward
            return name.startswith(value[:-1]) if value.endswith("+") else name == value
        case "-s" | "-d":
            return (packet.source if option == "-s" else packet.destination) in ip_network(value)
        case "-p":
            return value in ("all", packet.protocol)
        case "--dport" | "--dports":
            return _has_port(value, packet.port)
        case "--sport" | "--sports":
            return _has_port(value, 49152)
        case "--ctstate" | "--state":
            return packet.state.upper() in value.split(",")
        case "--dst-type":
            return ("LOCAL" if packet.hook == "input" else "UNICAST") in value.split(",")
    return True if option in _HARMLESS else None


def _step(words: list[str], packet: Packet) -> Step:
    conditions, step = [], PASS
    for before, word, value in zip(["", *words], words, [*words[1:], ""], strict=False):
        if before in _HARMLESS or not word.startswith("-"):
            continue
        if word in ("-j", "-g"):
            # A target that is no chain, such as LOG, has no rules, so the packet comes straight back.
            step = _VERDICTS.get(value, Step("jump" if word == "-j" else "goto", value))
            break
        try:
            holds = _holds(word, value, packet)
        except ValueError:
            holds = None
        conditions.append(holds if holds is None else holds != (before == "!"))
    return provided(step, conditions)


def read_iptables_filters() -> Iterator[Filter]:
    for version, family in ((4, "ip"), (6, "ip6")):
        for command in (f"{family}tables-nft", f"{family}tables-legacy"):
            # Asking the legacy back end for a table would create it.
            loaded = Path(f"/proc/net/{family}_tables_names")
            if command.endswith("legacy") and not (
                os.access(loaded, os.R_OK) and "filter" in loaded.read_text()
            ):
                continue
            if not (program := find_program(f"{command}-save")):
                continue
            saved = run_program(program, "-t", "filter")
            table = Filter(command, f"{family} filter", (version,), [], {})
            for line in saved.stdout.splitlines():
                if line.startswith((":INPUT ", ":FORWARD ")):
                    chain, policy = line[1:].split()[:2]
                    table.entries.append(Entry(chain, chain.lower(), policy == "DROP"))
                elif line.startswith("-A "):
                    _, chain, *words = shlex.split(line)
                    table.chains.setdefault(chain, []).append(functools.partial(_step, words))
            if table.entries:
                yield table
