"""The two cookies, and the check that a request comes from the box's own pages."""

from quart import Response, request
from quart.wrappers.base import BaseRequestWebsocket

from beamd._errors import RefusedError
from beamd.coordinator._services import Services
from beamd.identity._accounts import SESSION_SECONDS
from beamd.identity._sessions import COOKIE_SCOPE

ADMIN_COOKIE = "freebird_session"
_ADMIN_SECONDS = 86400


def refuse_other_sites(asked: BaseRequestWebsocket) -> None:
    """SameSite lets a cookie go to any port of the host, and from any host of its domain."""
    if site := asked.headers.get("Sec-Fetch-Site"):
        is_foreign = site not in ("same-origin", "none")
    else:
        origin = asked.headers.get("Origin")
        is_foreign = origin is not None and origin.partition("://")[2] != asked.headers.get("Host")
    if is_foreign:
        raise RefusedError("the request comes from another site; use the box's own pages", "forbidden")


def _is_secure(services: Services) -> bool:
    return request.scheme == "https" or services.reconciler.settings.server.public_certificate


def _member_cookie(services: Services) -> str:
    """The prefix keeps other hosts from planting one, and so from receiving the next invite's place."""
    return "__Host-beam_member" if _is_secure(services) else "beam_member"


def member_token(services: Services) -> str:
    return request.cookies.get(_member_cookie(services), "")


def _set(
    services: Services, response: Response, name: str, value: str, seconds: int, path: str, same_site: str
) -> Response:
    is_secure = _is_secure(services)
    response.set_cookie(
        name, value, seconds if value else 0, path=path, secure=is_secure, httponly=True, samesite=same_site
    )
    return response


def with_admin_cookie(services: Services, response: Response, *, signed_in: bool) -> Response:
    token = services.sessions.begin(None, _ADMIN_SECONDS, COOKIE_SCOPE).session_token if signed_in else ""
    return _set(services, response, ADMIN_COOKIE, token, _ADMIN_SECONDS, "/admin", "Strict")


def with_member_cookie(services: Services, response: Response, token: str) -> Response:
    """Lax, or an invite that is opened from a chat would not find the account that the browser has."""
    return _set(services, response, _member_cookie(services), token, SESSION_SECONDS, "/", "Lax")
