"""The Debian packages, installed with apt in a freshly made root that systemd has booted."""

import os
import platform
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.lab.hosts import Lab, wait_for
from tests.lab.names import name_server
from tests.lab.nats import relays
from tests.lab.network import WEB4, troubles
from tests.lab.traffic import without_loss
from tests.lab.tunnels import random_key

pytestmark = pytest.mark.xdist_group("packages")  # one worker, so that they are built once

ROOT = Path(__file__).parent.parent
BOX = "198.51.100.2"
TRACES = (
    "find / -xdev -not -path '/pool/*' -not -path '/var/cache/*' ( -iname '*beam*' -o -nouser -o -nogroup )"
)


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def mirror_of(release):
    targets = run(
        "apt-get", "indextargets", "--format", "$(REPO_URI)", f"Codename: {release}", "Label: Debian"
    )
    mirror = targets.split()[0]
    if mirror.startswith("mirror+file:"):
        return re.search(r"^\w\S+", Path(mirror.removeprefix("mirror+file:")).read_text(), re.M)[0]
    return mirror


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    directory = tmp_path_factory.mktemp("packages")
    run("make", "deb", f"DIST={directory}", cwd=ROOT, env=os.environ | {"DPKG_DEB_COMPRESSOR_LEVEL": "1"})
    return sorted(directory.glob("*.deb"))


@pytest.fixture(scope="module")
def fresh_root(tmp_path_factory, packages):
    """/pool/NAME holds a package and all that it needs, as the container has no way to a mirror."""
    root, release = tmp_path_factory.mktemp("root"), platform.freedesktop_os_release()["VERSION_CODENAME"]
    root.chmod(0o755)
    run("apt-get", "update")
    run(
        "debootstrap",
        "--variant=minbase",
        "--include=systemd-sysv,dbus,iproute2,netbase",
        release,
        root,
        mirror_of(release),
    )
    for name in ("etc/apt/sources.list", "etc/resolv.conf"):
        (root / name).write_text("")
    (root / "etc/dpkg/dpkg.cfg.d/quick").write_text("force-unsafe-io\n")
    for name, wanted in (
        ("beamd", packages),
        ("beam", packages[:1]),
        *((name, [name]) for name in ("ufw", "systemd-resolved", "resolvconf", "openresolv")),
        ("firewalld", ["firewalld"]),
        ("wg", ["wireguard-tools", "wireguard-go"]),
    ):
        (root / "pool" / name / "partial").mkdir(parents=True)
        places = (
            f"-oDir::State::status={root}/var/lib/dpkg/status",
            f"-oDir::Cache={root}/pool",
            f"-oDir::Cache::archives={name}",
        )
        run("apt-get", *places, "install", "--yes", "--download-only", "--no-install-recommends", *wanted)
    for package in packages:
        shutil.copy(package, root / "pool/beamd")
    shutil.copy(packages[0], root / "pool/beam")
    (root / "pool/newer").mkdir()
    for package in packages:
        unpacked = tmp_path_factory.mktemp("unpacked") / "package"
        run("dpkg-deb", "--raw-extract", package, unpacked)
        version, control = run("dpkg-deb", "--field", package, "Version").strip(), unpacked / "DEBIAN/control"
        control.write_text(control.read_text().replace(version, f"{version}+1"))
        run("dpkg-deb", "-Znone", "--build", unpacked, root / "pool/newer")
    yield root
    shutil.rmtree(root)


@pytest.fixture(scope="module")
def root_with_beam(tmp_path_factory, fresh_root):
    """Python and the runtime take longer to install than any test takes to run."""
    directory = tmp_path_factory.mktemp("prepared")
    run("cp", "--archive", fresh_root, directory / "root")
    with Lab(directory) as lab:
        install(lab.host("machine", directory / "root"), "beam")
    yield directory / "root"
    shutil.rmtree(directory)


def boot_copy(network, root, tmp_path):
    run("cp", "--archive", root, tmp_path / "root")
    machine = network.attach("machine", 2, tmp_path / "root")
    yield machine
    machine.close()
    shutil.rmtree(tmp_path / "root")


@pytest.fixture
def fresh_machine(network, fresh_root, tmp_path):
    yield from boot_copy(network, fresh_root, tmp_path)


@pytest.fixture
def machine(network, root_with_beam, tmp_path):
    yield from boot_copy(network, root_with_beam, tmp_path)


def install(machine, name):
    return machine.run(
        ["sh", "-c", f"apt-get install --yes --no-install-recommends /pool/{name}/*.deb"], seconds=300
    )


def service(machine, field, unit="beamd"):
    return machine.run(f"systemctl show --value -p {field} {unit}").strip()


def connect(network, machine):
    phone = network.client("phone").load(machine.run("beamd device add phone --full-tunnel"))
    assert phone.host.pings(WEB4, 8), machine.run("journalctl -u beamd")
    return phone


def test_lintian_finds_no_error_and_no_warning(packages):
    assert [package.name.partition("_")[0] for package in packages] == ["beam", "beamd"]
    assert run("lintian", "--allow-root", "--fail-on", "error,warning", *packages) == ""


def test_install_connect_restart_upgrade_remove_and_purge(network, fresh_machine):
    machine = fresh_machine

    def forwarding():
        return machine.run("cat /proc/sys/net/ipv4/ip_forward").strip()

    forwarding_before = forwarding()
    assert "sudo beamd device add phone" in install(machine, "beamd")
    phone = connect(network, machine)
    assert troubles(machine) == {}

    status = machine.run(f"cat /proc/{service(machine, 'MainPID')}/status")
    assert "Uid:\t0\t" not in status
    assert "CapBnd:\t0000000000001400" in status  # CAP_NET_ADMIN and CAP_NET_BIND_SERVICE
    exposure = re.search(
        r"exposure level for beamd.service: ([\d.]+)", machine.run("systemd-analyze security beamd")
    )
    assert float(exposure[1]) <= 2.5
    assert machine.path("/run/wireguard/beam0.sock").is_socket()
    assert machine.run("journalctl -u beamd -o cat -p info..info").count("\nadded the device phone at") == 1
    assert machine.run("journalctl -u beamd -o cat -p warning") == ""
    assert "with sudo" in machine.attempt("setpriv --reuid=65534 beamd status").stderr
    assert "add\n" in machine.run(
        "beamd", env={"_BEAMD_COMPLETE": "bash_complete", "COMP_WORDS": "beamd device a", "COMP_CWORD": "2"}
    )
    for page in ("man1/beamd.1", "man1/beamd-device-add.1", "man1/beam-wireguard.1", "man5/beamd.toml.5"):
        assert machine.path(f"/usr/share/man/{page}.gz").exists()

    settings = machine.path("/etc/beamd/beamd.toml")
    edited = settings.read_text().replace('#public_host = "vpn.example.com"', f'public_host = "{BOX}"')
    with without_loss(phone.host, network.router, WEB4):
        settings.write_text("colour = 1")
        assert machine.attempt("systemctl reload beamd").returncode == 1
        settings.write_text(edited)
        machine.run("systemctl reload beamd")

    for event in (
        lambda: machine.run("systemctl restart beamd"),
        lambda: machine.run("systemctl kill --signal=KILL beamd"),
        lambda: install(machine, "newer"),
    ):
        pid = service(machine, "MainPID")
        event()
        wait_for(lambda pid=pid: service(machine, "MainPID") not in (pid, "0") and phone.host.pings(WEB4), 20)
    assert machine.run("dpkg-query --show beamd").endswith("+1\n")
    assert settings.read_text() == edited

    machine.run("beamd backup /root/saved")
    machine.run("apt-get remove --yes beam")
    assert (forwarding(), machine.run("nft list ruleset")) == (forwarding_before, "")
    assert not phone.host.pings(WEB4)
    install(machine, "newer")
    wait_for(lambda: phone.host.pings(WEB4), 20)

    machine.run("apt-get purge --yes beam beamd")
    assert machine.run(TRACES) == ""
    assert "beam" not in machine.run(
        "sh -c 'cat /etc/passwd /etc/group; ip link; nft list ruleset; ls -R /run/wireguard; true'"
    )

    install(machine, "newer")
    machine.run("beamd restore /root/saved")
    wait_for(lambda: phone.host.pings(WEB4), 20)
    assert settings.read_text() == edited
    machine.run("systemctl restart beamd")


def test_the_service_becomes_a_relay_of_another_box(network, box, machine):
    install(machine, "beamd")
    machine.run("beamd attach -", stdin=box.run("invite create --role relay"))
    for _ in range(2):
        wait_for(lambda: [each["status"] for each in relays(box).values()] == ["healthy"] * 2, 20)
        machine.run("systemctl restart beamd")
    assert machine.run("stat -c %U:%a /var/lib/beamd/satellite.key") == "beamd:600\n"
    assert service(machine, "NRestarts") == "0"


def test_moving_in_on_a_machine_where_wg_quick_has_the_port(network, machine):
    install(machine, "wg")
    file = f"[Interface]\nPrivateKey = {random_key()}\nListenPort = 51820\nAddress = 10.8.0.1/24\n"
    machine.run("sh -c 'umask 077; cat > /etc/wireguard/wg0.conf'", stdin=file)
    machine.run("systemctl start wg-quick@wg0")
    key = machine.run("wg show wg0 public-key")
    assert "sudo beamd import --dry-run" in install(machine, "beamd")
    assert troubles(machine)["daemon"]["detail"] == "UDP port 51820: Address already in use"
    machine.run("beamd import --dry-run /etc/wireguard/wg0.conf")
    machine.run("systemctl stop wg-quick@wg0")
    wait_for(lambda: "wireguard-go" not in machine.run("sh -c 'cat /proc/[0-9]*/comm; true'"))
    machine.run("beamd import /etc/wireguard/wg0.conf")
    machine.run("systemctl restart beamd")
    assert machine.run("wg show beam0 public-key") == key
    assert connect(network, machine).address == "10.8.0.2"


@pytest.mark.parametrize(
    ("firewall", "enable"),
    [
        ("ufw", "ufw --force enable"),
        ("firewalld", "sh -c 'systemctl start firewalld && firewall-cmd --state'"),
    ],
    ids=["ufw", "firewalld"],
)
def test_doctor_finds_a_real_firewall_and_its_remedy_cures_it(network, machine, firewall, enable):
    install(machine, firewall)
    machine.run(enable)
    install(machine, "beamd")
    phone = network.client("phone").load(machine.run("beamd device add phone --full-tunnel"))
    assert not phone.host.pings(WEB4)
    finding = troubles(machine)["firewall"]
    assert finding["detail"].startswith(f"{firewall} drops input to UDP port 51820")
    assert "forwarding to the internet" in finding["detail"]
    for command in finding["commands"]:
        machine.run(["sh", "-c", command])
    wait_for(lambda: phone.host.pings(WEB4), 20)
    assert phone.host.run("getent ahostsv4 box")
    assert "ok       firewall" in machine.run("beamd doctor")


@pytest.mark.parametrize("resolver", ["systemd-resolved", "resolvconf", "openresolv"])
def test_the_client_service_gives_names_and_a_crash_leaves_dns_working(network, box, machine, resolver):
    def resolves(name):
        return machine.attempt(f"getent ahostsv4 {name}").stdout.partition(" ")[0]

    install(machine, resolver)
    if resolver == "systemd-resolved":
        machine.run("sh -c 'systemctl reload dbus && systemctl restart systemd-resolved'")
        machine.run(f"resolvectl dns eth0 {WEB4}")
    else:
        machine.run("resolvconf -a eth0.inet", stdin=f"nameserver {WEB4}\n")
    assert machine.attempt("systemctl is-active beam").stdout == "inactive\n"
    phone = network.join("phone")
    assert "systemctl start beam" in machine.run("beam join - --name laptop", stdin=box.run("invite create"))

    with name_server(network.router, WEB4, {"web.example.": WEB4}):
        box.config.write_text(f'dns.upstreams = "{WEB4}"')
        box.run("reload")
        machine.run("systemctl start beam")
        wait_for(lambda: resolves("phone.beam.internal") == phone.address, 20)
        assert (resolves("phone"), resolves("web.example")) == (phone.address, WEB4)
        assert machine.run("journalctl -u beam -o cat -p warning") == ""
        machine.run("beam set --full-tunnel --offer-route 192.168.5.0/24")
        box.run("route approve laptop 192.168.5.0/24")
        wait_for(lambda: "(routed)" in machine.run("beam status"))
        assert "Problem" not in machine.run("beam status")

        pid = service(machine, "MainPID", "beam")
        machine.run("systemctl kill --signal=KILL beam")
        wait_for(lambda: "beam" not in machine.run("sh -c 'cat /etc/resolv.conf; nft list ruleset'"), 3)
        assert resolves("web.example") == WEB4
        wait_for(lambda: service(machine, "MainPID", "beam") not in (pid, "0") and resolves("phone"), 30)

        machine.run("beam down")
        wait_for(lambda: service(machine, "ActiveState", "beam") == "inactive")
        assert (resolves("web.example"), machine.run("nft list ruleset")) == (WEB4, "")
    machine.run("apt-get purge --yes beam")
    assert machine.run(TRACES) == ""
