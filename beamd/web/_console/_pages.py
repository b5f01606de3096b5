"""The table of pages. None can be declared without saying who may see it, and every form is guarded."""

import contextlib
import enum
import hmac
from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar

import trio
from quart import Blueprint, Response, request
from werkzeug.exceptions import HTTPException, NotFound

from beamd._errors import BeamError, RefusedError
from beamd._expiring import Expiring
from beamd.coordinator._commands import Commands
from beamd.coordinator._services import Services
from beamd.identity._limits import Budget
from beamd.web._bodies import explained
from beamd.web._console._rendering import STATIC_TYPES, static_file
from beamd.web._console._visit import Visit, redirect
from beamd.web._cookies import member_token, refuse_other_sites

_Handler = Callable[..., Awaitable[Response]]
_T = TypeVar("_T", bound=_Handler)

_NOTICE_SECONDS, _MAX_NOTICES = 60, 4096


class Access(enum.Enum):
    """The value is where someone without it is sent."""

    ANYONE = ""
    ADMIN = "/admin/sign-in"
    MEMBER = "/me/sign-in"


class Question(NamedTuple):
    title: str
    consequence: str
    button: str
    cancel_to: str


class Route(NamedTuple):
    method: str
    path: str
    access: Access
    handler: _Handler
    back: _Handler | None = None
    """The page that shows its error, with the form as it was typed."""
    ask: Callable[..., Question] | None = None


class Pages:
    """A handler takes the Visit, and then its path's parameters by name."""

    def __init__(self, services: Services, commands: Commands) -> None:
        self.services, self.commands, self.blueprint = services, commands, Blueprint("console", __name__)
        self.routes: list[Route] = []
        self._notices = Expiring[str, str](_NOTICE_SECONDS, _MAX_NOTICES)

        @self.blueprint.get("/static/<name>")
        async def static(name: str) -> Response:
            if name not in STATIC_TYPES:
                raise NotFound
            return Response(
                static_file(name), headers={"Cache-Control": "max-age=31536000"}, mimetype=STATIC_TYPES[name]
            )

    def _add(self, route: Route) -> None:
        async def view(**parameters: str) -> Response:
            return await self._serve(route, parameters)

        self.routes.append(route)
        name = f"{route.method} {route.path}".replace(".", "-")
        self.blueprint.add_url_rule(
            route.path, name, view, methods=[route.method], provide_automatic_options=False
        )

    def page(self, path: str, access: Access) -> Callable[[_T], _T]:
        def declare(handler: _T) -> _T:
            self._add(Route("GET", path, access, handler))
            return handler

        return declare

    def action(
        self,
        path: str,
        access: Access,
        back: _Handler | None = None,
        ask: Callable[..., Question] | None = None,
    ) -> Callable[[_T], _T]:
        """With `ask`, the handler runs only once the question has been answered."""

        def declare(handler: _T) -> _T:
            self._add(Route("POST", path, access, handler, back, ask))
            return handler

        return declare

    def is_asked_for(self) -> bool:
        is_lost_browser = request.endpoint is None and request.headers.get("Sec-Fetch-Dest") == "document"
        return request.blueprint == self.blueprint.name or is_lost_browser

    def error_page(self, error: BeamError | HTTPException, visit: Visit | None = None) -> Response:
        visit = visit or Visit(self.services)
        self._note_error(visit, error)
        if isinstance(error, NotFound):
            visit.error = "there is no such page; check its address"
        return visit.page("error")

    @staticmethod
    def _note_error(visit: Visit, error: BeamError | HTTPException) -> None:
        visit.status, problem, _ = explained(error)
        visit.error = str(error) if visit.is_admin and isinstance(error, BeamError) else problem.message

    async def recognise_member(self, visit: Visit) -> None:
        """Raises only for one who is banned."""
        try:
            visit.account = await self.services.portal.account_of(token := member_token(self.services))
            visit.bind_forms_to(token)
        except RefusedError as error:
            if error.code != "unauthorized":
                raise

    async def _admit(self, visit: Visit, access: Access) -> bool:
        if access == Access.ADMIN:
            with contextlib.suppress(RefusedError):
                await visit.caller.admit_cookie(from_any_site=True)
                visit.is_admin = True
                visit.bind_forms_to(visit.caller.session.claims.sid)
        elif access == Access.MEMBER:
            await self.recognise_member(visit)
        return access == Access.ANYONE or bool(visit.csrf)

    async def _act(self, route: Route, visit: Visit, parameters: dict[str, str]) -> Response:
        refuse_other_sites(request)
        if (
            not hmac.compare_digest(visit.text("csrf").encode(), visit.csrf.encode())
            and route.access != Access.ANYONE
        ):
            raise RefusedError(
                "that form is from an earlier sign-in; reload the page, and try again", "forbidden"
            )
        if not visit.is_admin:
            spender = (
                (Budget.CHANGES, visit.account)
                if visit.account
                else (Budget.CHALLENGES, visit.caller.address)
            )
            visit.caller.spend(*spender)
        if route.ask and not visit.text("confirmed"):
            return visit.page("confirm", question=route.ask(visit, **parameters))
        try:
            with trio.CancelScope(shield=True):  # a change must take effect whole, though the tab is closed
                response = await route.handler(visit, **parameters)
        except BeamError as error:
            if not route.back:
                raise
            self._note_error(visit, error)
            return await route.back(visit, **parameters)
        if visit.notice and visit.csrf:
            self._notices.put(visit.csrf, visit.notice, trio.current_time())
        return response

    async def _serve(self, route: Route, parameters: dict[str, str]) -> Response:
        visit = Visit(self.services)
        try:
            if route.method == "POST":  # first: a session checked before a slow body could end meanwhile
                visit.take_form(await request.data)
            if not await self._admit(visit, route.access):
                return redirect(route.access.value)
            if route.method == "POST":
                return await self._act(route, visit, parameters)
            if request.headers.get("Sec-Fetch-Dest", "document") == "document":
                visit.notice = self._notices.take(visit.csrf, trio.current_time())
            return await route.handler(visit, **parameters)
        except BeamError as error:
            return self.error_page(error, visit)
