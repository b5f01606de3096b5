"""/openapi.json, generated from the table of routes and the messages' types."""

import functools
import re
from typing import Any

import msgspec
from quart import Response

from beamd import __version__
from beamd.web._api import SOCKET, Api, Empty, Route
from beamd.web._bodies import is_enveloped, is_procedure, json_response
from beamd.web._cookies import ADMIN_COOKIE
from beamd.web._guard import Caller, Credential
from beamd.wire._bibeam import Fault, is_bibeam_path
from beamd.wire._epochs import Detail, is_epoch_path
from beamd.wire._freebird import Refusal, is_freebird_path
from beamd.wire._sbrp_api import CallFailure
from beamd.wire._wavry import STATUSES, Failure, Meta

_SCHEMES = {
    "session": {"type": "http", "scheme": "bearer", "bearerFormat": "PASETO v4.local"},
    "admin_key": {"type": "apiKey", "in": "header", "name": "X-Admin-Key"},
    "admin_cookie": {"type": "apiKey", "in": "cookie", "name": ADMIN_COOKIE},
    "metrics_token": {"type": "http", "scheme": "bearer"},
    "peer_token": {"type": "http", "scheme": "bearer", "bearerFormat": "PASETO v4.public"},
    "daemon_key": {"type": "http", "scheme": "bearer"},
    "sbrp_token": {"type": "http", "scheme": "bearer", "bearerFormat": "JWT"},
}
_SECURITY = {
    Credential.NONE: [],
    Credential.SESSION: ["session"],
    Credential.SIGNATURE: [],
    Credential.SYBIL: [],
    Credential.ADMISSION: [],
    Credential.PEER: ["peer_token"],
    Credential.CONSOLE: ["admin_key", "admin_cookie"],
    Credential.SESSION_OR_ADMIN: ["session", "admin_key"],
    Credential.DEVICE: ["session"],
    Credential.UNGATED: ["session"],
    Credential.RELAY: ["session"],
    Credential.DAEMON: ["daemon_key", "session"],
    Credential.RELAY_TOKEN: ["sbrp_token"],
    Credential.ADMIN: ["session", "admin_key"],
    Credential.ADMIN_KEY: ["admin_key"],
    Credential.METRICS: ["metrics_token", "admin_key"],
}


class PlainFailure(msgspec.Struct):
    error: str


def _failure_at(path: str) -> type:
    if is_bibeam_path(path):
        return Fault
    if is_epoch_path(path) or is_freebird_path(path):
        return Detail if is_epoch_path(path) else Refusal
    return Failure if is_enveloped(path) else CallFailure if is_procedure(path) else PlainFailure


def _json(schema: object) -> dict[str, object]:
    return {"content": {"application/json": {"schema": schema}}}


def _operation(route: Route, schemas: dict[Any, object]) -> dict[str, object]:
    summary, _, more = route.description.partition("\n\n")
    enveloped, answer = is_enveloped(route.path), schemas[route.answer]
    if enveloped and route.method != SOCKET:
        answer = {
            "type": "object",
            "required": ["data", "meta"],
            "properties": {"data": answer, "meta": schemas[Meta]},
        }
    content = {"content": {"text/plain": {"schema": answer}}} if route.answer is str else _json(answer)
    content = {} if route.answer is Empty else content
    places = dict.fromkeys(re.findall(r"{(\w+)}", route.path), "path") | dict.fromkeys(route.query, "query")
    return {
        "operationId": route.name,
        "summary": summary,
        "description": f"{more}\n\nCredential: {route.credential.value}.".strip(),
        "security": [{scheme: []} for scheme in _SECURITY[route.credential]],
        "parameters": [
            {"name": name, "in": place, "required": name not in route.optional, "schema": {"type": "string"}}
            for name, place in places.items()
        ],
        **({"requestBody": {"required": True, **_json(schemas[route.body])}} if route.body else {}),
        "responses": {
            str(route.status): {"description": "Success.", **content},
            **({"303": {"description": "A browser is sent to its page."}} if route.path == "/" else {}),
            "default": {
                "description": "A refusal.",
                **_json(schemas[_failure_at(route.path)]),
            },
        },
    }


def _describe(routes: list[Route]) -> dict[str, object]:
    used = (kind for route in routes for kind in (route.body, route.answer) if kind)
    kinds = list(dict.fromkeys((Meta, Failure, CallFailure, Detail, Refusal, Fault, PlainFailure, *used)))
    references, components = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    components["Problem"]["properties"]["code"]["enum"] = list(STATUSES)
    paths: dict[str, dict[str, object]] = {}
    for route in routes:
        method = "get" if route.method == SOCKET else route.method.lower()
        paths.setdefault(route.path, {})[method] = _operation(
            route, dict(zip(kinds, references, strict=True))
        )
    return {
        "openapi": "3.1.0",
        "info": {"title": "beamd", "version": __version__},
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": _SCHEMES},
    }


def declare(api: Api) -> None:
    description = functools.cache(lambda: msgspec.Raw(msgspec.json.encode(_describe(api.routes))))

    @api.route("GET", "/openapi.json", Credential.NONE, answer=dict)
    async def openapi(caller: Caller) -> Response:
        """This description."""
        return json_response(description())
