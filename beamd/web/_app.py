"""The web application: one module of routes per concern, and what all of their answers share."""

from quart import Response, has_request_context, request, websocket
from quart_trio import QuartTrio
from werkzeug.exceptions import HTTPException

from beamd._errors import BeamError
from beamd.coordinator._commands import Commands
from beamd.coordinator._services import Services
from beamd.identity._limits import Budget
from beamd.web import (
    _admin,
    _auth,
    _cohorts,
    _console,
    _epochs,
    _leases,
    _network,
    _openapi,
    _operations,
    _relays,
    _sbrp,
    _token_admin,
    _tokens,
    _user_admin,
)
from beamd.web._api import Api
from beamd.web._bodies import BODY_SECONDS, MAX_BODY, failure
from beamd.web._bulk import SizedRequest, drop_body
from beamd.web._guard import Caller
from beamd.wire._freebird import is_public_path

_MODULES = (
    *(_operations, _auth, _network, _leases, _relays, _sbrp, _epochs, _cohorts),
    *(_tokens, _admin, _token_admin, _user_admin, _openapi),
)
_CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "GET, POST, OPTIONS",
    "Access-Control-Allow-Headers": "content-type, authorization",
    "Access-Control-Expose-Headers": "Retry-After",
    "Access-Control-Max-Age": "86400",
}


def create_app(services: Services, commands: Commands) -> QuartTrio:
    app, api = QuartTrio("beamd.web", static_folder=None), Api(services)
    app.config.update(MAX_CONTENT_LENGTH=MAX_BODY, BODY_TIMEOUT=BODY_SECONDS, RESPONSE_TIMEOUT=30)
    app.request_class = SizedRequest
    for module in _MODULES:
        module.declare(api)
    app.register_blueprint(api.blueprint)
    app.register_blueprint((pages := _console.declare(services, commands)).blueprint)

    @app.before_request
    @app.before_websocket
    async def count() -> None:
        """Here, so that requests for no route count too."""
        caller = Caller(services, request if has_request_context() else websocket)
        caller.spend(Budget.REQUESTS, caller.address)

    @app.before_request
    async def count_public() -> Response | None:
        if not is_public_path(request.path):
            return None
        if request.method == "OPTIONS":
            return Response(b"", 204)
        caller = Caller(services, request)
        caller.spend(Budget.PUBLIC, caller.address)
        return None

    @app.errorhandler(BeamError)
    @app.errorhandler(HTTPException)
    async def explain(error: BeamError | HTTPException) -> Response:
        if has_request_context() and pages.is_asked_for():
            return pages.error_page(error)
        return failure(error, (request if has_request_context() else websocket).path)

    @app.after_request
    async def harden(response: Response) -> Response:
        drop_body()
        response.headers.setdefault("Cache-Control", "no-store")
        response.headers["X-Content-Type-Options"] = "nosniff"
        if is_public_path(request.path):
            response.headers.update(_CORS)
        return response

    return app
