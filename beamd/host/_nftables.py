"""One nftables table of our own, replaced atomically. Every method blocks."""

from beamd._errors import BeamError
from beamd.host._programs import find_program, run_program


def find_nft() -> str:
    if not (path := find_program("nft")):
        raise BeamError("the nft command is missing; run `apt install nftables`")
    return path


class Table:
    def __init__(self, name: str) -> None:
        self._nft = find_nft()
        self._name = f"inet {name}"
        self._applied: tuple[str, str] | None = None

    def _listing(self) -> str:
        """Without the members of named sets, which traffic changes."""
        return run_program(self._nft, "--terse", f"list table {self._name}").stdout

    def exists(self) -> bool:
        return bool(self._listing())

    def _replace_with(self, script: str) -> None:
        # Declaring the table first lets the deletion succeed whether or not it exists.
        result = run_program(
            self._nft, "-f", "-", stdin=f"table {self._name}\ndelete table {self._name}\n{script}"
        )
        if result.returncode:
            cause = result.stderr.strip().partition("\n")[0]
            raise BeamError(f"nft refused our rules ({cause}); the kernel needs nf_tables with NAT")

    def match(self, body: str) -> None:
        """Make `body` the table's content, unless it still is."""
        if self._applied != (body, self._listing()):
            self._replace_with(f"table {self._name} {{\n{body}\n}}\n")
            self._applied = (body, self._listing())

    def remove(self) -> None:
        if self.exists():
            self._replace_with("")
