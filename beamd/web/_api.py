"""The table of routes. None can be declared without its credential, and OpenAPI is made from it."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, TypeVar, get_type_hints

import msgspec
from quart import Blueprint, Response, request, websocket

from beamd.coordinator._services import Services
from beamd.web._bodies import decode_body, is_enveloped, json_response, success
from beamd.web._bulk import Bulk
from beamd.web._guard import Caller, Credential

_Handler = TypeVar("_Handler", bound=Callable[..., Awaitable[object]])

SOCKET = "WEBSOCKET"


class Empty(msgspec.Struct):
    """Stands for an answer that has no body."""


class Route(NamedTuple):
    method: str
    path: str
    """With {name} for each parameter."""
    credential: Credential
    status: int
    name: str
    description: str
    body: Any
    answer: Any
    query: tuple[str, ...]
    optional: frozenset[str]
    """Those of `query` that have a default."""


class Api:
    """A handler takes the Caller, then by name its `body`, path parameters and query parameters."""

    def __init__(self, services: Services) -> None:
        self.services = services
        self.routes: list[Route] = []
        self.blueprint, self._bulk = Blueprint("api", __name__), Bulk()

    def route(
        self, method: str, path: str, credential: Credential, status: int = 200, *, answer: object = None
    ) -> Callable[[_Handler], _Handler]:
        """`answer` is the type to document, where the handler's own does not say it."""

        def declare(handler: _Handler) -> _Handler:
            hints = get_type_hints(handler)
            query = tuple(
                n for n in hints if n not in ("caller", "body", "return") and f"{{{n}}}" not in path
            )
            about, parameters = inspect.getdoc(handler) or "", inspect.signature(handler).parameters
            route = Route(
                method,
                path,
                credential,
                status,
                handler.__name__,
                about,
                hints.get("body"),
                answer or hints["return"],
                query,
                frozenset(name for name in query if parameters[name].default is not inspect.Parameter.empty),
            )
            self.routes.append(route)

            async def view(**arguments: object) -> Any:
                return await self._serve(route, handler, arguments)

            rule = path.replace("{", "<").replace("}", ">")
            if method == SOCKET:
                self.blueprint.add_websocket(rule, route.name, view)
            else:
                self.blueprint.add_url_rule(
                    rule, route.name, view, methods=[method], provide_automatic_options=False
                )
            return handler

        return declare

    async def _serve(
        self, route: Route, handler: Callable[..., Awaitable[object]], arguments: dict[str, object]
    ) -> Response | None:
        caller = Caller(self.services, websocket if route.method == SOCKET else request)
        # The body first: a credential checked before a slow body could be revoked by the time it is used.
        data = await self._bulk.read_body(caller) if route.body else b""
        await caller.admit(route.credential)
        if route.body:
            arguments["body"] = decode_body(data, route.body)
        arguments |= {
            name: request.args.get(name, "")
            for name in route.query
            if name not in route.optional or request.args.get(name)
        }
        result = await handler(caller, **arguments)
        if result is None or isinstance(result, Response):
            return result
        response = (success if is_enveloped(route.path) else json_response)(result, route.status)
        response.headers.update(caller.answer_headers)
        return response
