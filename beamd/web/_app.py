"""The web application: one module of routes per concern, and what all of their answers share."""

from quart import Response, has_request_context, request, websocket
from quart_trio import QuartTrio
from werkzeug.exceptions import HTTPException

from beamd._errors import BeamError
from beamd.coordinator._services import Services
from beamd.identity._limits import Budget
from beamd.web import _admin, _auth, _epochs, _leases, _network, _openapi, _operations, _relays, _sbrp
from beamd.web._api import Api
from beamd.web._bodies import BODY_SECONDS, MAX_BODY, failure
from beamd.web._guard import Caller


def create_app(services: Services) -> QuartTrio:
    app, api = QuartTrio("beamd.web", static_folder=None), Api(services)
    app.config.update(MAX_CONTENT_LENGTH=MAX_BODY, BODY_TIMEOUT=BODY_SECONDS, RESPONSE_TIMEOUT=30)
    for module in (_operations, _auth, _network, _leases, _relays, _sbrp, _epochs, _admin, _openapi):
        module.declare(api)
    app.register_blueprint(api.blueprint)

    @app.before_request
    @app.before_websocket
    async def count() -> None:
        """Here, so that requests for no route count too."""
        caller = Caller(services, request if has_request_context() else websocket)
        caller.spend(Budget.REQUESTS, caller.address)

    @app.errorhandler(BeamError)
    @app.errorhandler(HTTPException)
    async def explain(error: BeamError | HTTPException) -> Response:
        return failure(error, (request if has_request_context() else websocket).path)

    @app.after_request
    async def harden(response: Response) -> Response:
        response.headers["Cache-Control"] = "no-store"
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    return app
