"""Fuzzes the packet loop with libFuzzer, the parsers with atheris, and the API with schemathesis."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from tests.lab.api import start
from tests.lab.hosts import Lab
from tests.lab.network import Network
from tests.lab.tokens import OPEN

ROOT = Path(__file__).parents[2]
# These would end the credential under test, or leave nothing to test it on.
SELF_DEFEATING = r"^/v1/auth/(logout|refresh)$|^/v1/device$"
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


def build_packet_fuzzer(directory, *, guided):
    [engine, _] = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["ext-modules"]
    sources = [each for each in engine["sources"] if "module" not in each]
    compiler = ["clang", "-fsanitize=fuzzer"] if guided else ["gcc", "-DUNGUIDED"]
    flags = [
        "-std=gnu11",
        "-D_GNU_SOURCE",
        "-O1",
        "-g",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
    ]
    output = Path(directory, "packets")
    subprocess.run(
        [*compiler, *flags, "tests/fuzz/packets.c", *sources, "-lcrypto", "-o", output], cwd=ROOT, check=True
    )
    return output


def is_clean(host, name, command, seconds):
    result = host.attempt(
        command,
        env={"PYTHONPATH": os.pathsep.join((str(ROOT), os.environ.get("PYTHONPATH", "")))},
        seconds=seconds + 1800,
    )
    lines = (result.stdout + result.stderr).splitlines()
    print(f"{name}:", "\n".join(lines[-(150 if result.returncode else 1) :]), flush=True)
    return not result.returncode


def fuzz_parser(name, seconds):
    import atheris

    with atheris.instrument_imports(include=["beamd"]):
        from tests.fuzz.targets import TARGETS
    (corpus := Path(f"corpus-{name}")).mkdir()
    for number, seed in enumerate(TARGETS[name].seeds):
        (corpus / str(number)).write_bytes(seed)
    options = [f"-max_total_time={seconds}", "-timeout=5", "-rss_limit_mb=600", "-verbosity=1"]
    atheris.Setup([name, str(corpus), *options], TARGETS[name].run)
    atheris.Fuzz()


def fuzz_api(lab, schemathesis, examples):
    api = start(Network(lab), OPEN + 'server.registration = "open"\n')
    credentials = {
        "a stranger": "X-Nobody: 1",
        "a device": f"Authorization: Bearer {api.device('laptop').token}",
        "the admin": f"X-Admin-Key: {api.admin_key}",
    }
    command = [
        schemathesis,
        "run",
        "http://127.0.0.1:8081/openapi.json",
        "--seed=1",
        f"--max-examples={examples}",
    ]
    command += [f"--checks={CHECKS}", f"--exclude-path-regex={SELF_DEFEATING}", "--phases=coverage,fuzzing"]
    command += ["--no-color", "--warnings=off", "--suppress-health-check=all", "--request-timeout=30"]
    command += ["--max-redirects=0"]
    results = [
        is_clean(api.host, f"schemathesis, as {who}", [*command, f"--header={header}"], 1800)
        for who, header in credentials.items()
    ]
    if has_traceback := "Traceback" in api.box.process.log:
        print(api.box.process.log[-8000:])
    return all(results) and not has_traceback and not json.loads(api.box.run("status --json"))["problems"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="packets, api, or a parser's name; by default all")
    parser.add_argument("--seconds", type=int, default=20, help="for each parser; ten times that for packets")
    parser.add_argument("--examples", type=int, default=25, help="for each route and credential")
    parser.add_argument("--schemathesis", default="schemathesis")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options, results = parser.parse_args(), []
    if options.inside:
        fuzz_parser(*options.only, options.seconds)

    from tests.fuzz.targets import TARGETS

    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        host, seconds = lab.host("fuzzer"), options.seconds
        for name in options.only or ("packets", *TARGETS, "api"):
            if name == "api":
                results.append(fuzz_api(lab, Path(options.schemathesis).resolve(), options.examples))
            elif name == "packets":
                command = [build_packet_fuzzer(directory, guided=True), f"-max_total_time={10 * seconds}"]
                results.append(is_clean(host, name, [*command, "-max_len=16384"], 10 * seconds))
            else:
                command = ["python", "-m", "tests.fuzz.long_run", "--inside", f"--seconds={seconds}", name]
                results.append(is_clean(host, name, command, seconds))
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
