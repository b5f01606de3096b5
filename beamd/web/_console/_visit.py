"""One request for a page: who asks, what they typed, and the ways to answer."""

import hashlib
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from quart import Response, request

from beamd._errors import RefusedError
from beamd.coordinator._services import Services
from beamd.identity._accounts import Account
from beamd.tokens._webauthn import sites
from beamd.web._console._rendering import render
from beamd.web._guard import Caller
from beamd.wire._addresses import parse_number
from beamd.wire._freebird import CeremonyResult
from beamd.wire._json import decode_json

_MAX_FIELDS = 32


def redirect(target: str) -> Response:
    return Response(b"", 303, {"Location": target})


class Visit:
    def __init__(self, services: Services) -> None:
        self.caller, self.args, self._services = Caller(services, request), request.args, services
        self.form: dict[str, str] = {}
        self.account: Account | None = None
        self.is_admin, self.csrf, self.status = False, "", 200
        self.error: str | None = None
        self.notice: str | None = None
        """What the last action said; or, once `done`, what this one says."""

    def take_form(self, body: bytes) -> None:
        try:
            self.form = dict(
                parse_qsl(body.decode(), keep_blank_values=True, errors="strict", max_num_fields=_MAX_FIELDS)
            )
        except ValueError:
            raise RefusedError("the form is damaged; reload the page, and try again") from None

    def bind_forms_to(self, session_secret: str) -> None:
        self.csrf = hashlib.sha256(f"beamd.csrf.v1\0{session_secret}".encode()).hexdigest()

    @property
    def holder(self) -> Account:
        assert self.account
        return self.account

    @property
    def sought(self) -> str:
        """What is typed in a list's search box."""
        return self.args.get("q", "").strip().lower()

    def text(self, field: str) -> str:
        return self.form.get(field, "").strip()

    def words(self, field: str) -> list[str]:
        return [each.strip() for each in self.text(field).split(",") if each.strip()]

    def number(self, field: str) -> int:
        try:
            return parse_number(self.text(field), 1 << 30)
        except ValueError:
            raise RefusedError(f"{field} must be a whole number; type its digits alone") from None

    @property
    def passkey(self) -> CeremonyResult:
        return decode_json(
            self.text("passkey").encode(), CeremonyResult, "the passkey", "allow scripts, and try again"
        )

    @property
    def offers_passkeys(self) -> bool:
        """Browsers allow them only under the relying party's name, and with a certificate that they trust."""
        rp_id, origins = sites(self._services.reconciler.settings)
        is_at_home = request.headers.get("Host", "") in (urlsplit(each).netloc for each in origins)
        return is_at_home and (self._services.certificates.is_trusted or rp_id == "localhost")

    def link(self, path: str = "", **changes: object) -> str:
        """This page's query, changed."""
        query = {name: value for name, value in (self.args.to_dict() | changes).items() if value}
        return f"{path}?{urlencode(query)}"

    def page(self, template: str, **values: Any) -> Response:
        return render(template, self.status, {"visit": self, **values})

    def done(self, target: str, notice: str) -> Response:
        self.notice = notice
        return redirect(target)
