"""The policy, its checker and its editor, and routed subnets."""

from quart import Response

from beamd._errors import BeamError, RefusedError
from beamd.coordinator._policy_check import policy_warnings
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import paged
from beamd.web._console._visit import Visit
from beamd.wire._admin import CheckPolicy

_POLICY, _ROUTES = "/admin/policy", "/admin/routes"
_LONGEST_EDITED = 20_000  # bytes, which a form may triple


def _typed(visit: Visit) -> str:
    if not visit.text("text"):
        raise RefusedError("an empty policy is more likely a slip; to allow nothing, leave a comment in it")
    return visit.form["text"].replace("\r\n", "\n")


def _declare_routes(pages: Pages) -> None:
    routes = pages.services.routes

    @pages.page(_ROUTES, Access.ADMIN)
    async def listing(visit: Visit) -> Response:
        return visit.page("routes", page=paged(await routes.list_all(), visit.args))

    @pages.action(f"{_ROUTES}/approve", Access.ADMIN, listing)
    async def approve(visit: Visit) -> Response:
        route = await routes.approve(visit.text("device"), visit.text("network"))
        return visit.done(_ROUTES, f"Approved {route.network} behind {route.device}.")

    def ask(visit: Visit) -> Question:
        return Question(
            f"Stop routing {visit.text('network')}?",
            "Connections to it are cut at once.",
            "Stop routing",
            _ROUTES,
        )

    @pages.action(f"{_ROUTES}/revoke", Access.ADMIN, listing, ask)
    async def revoke(visit: Visit) -> Response:
        route = await routes.revoke(visit.text("device"), visit.text("network"))
        return visit.done(_ROUTES, f"{route.network} is not routed any more.")


def declare(pages: Pages) -> None:
    commands, reconciler = pages.commands, pages.services.reconciler

    @pages.page(_POLICY, Access.ADMIN)
    async def policy(visit: Visit) -> Response:
        verdict, in_force = None, reconciler.policy
        if "source" in visit.form:
            target = ":".join(filter(None, (visit.text("target"), visit.text("port"))))
            protocol = visit.text("protocol") if visit.text("port") else None
            try:
                draft = ("the policy", _typed(visit)) if "text" in visit.form else None
                verdict = (
                    await commands.check_policy(CheckPolicy(visit.text("source"), target, protocol, draft))
                ).verdict
            except BeamError as error:
                visit.error, visit.status = str(error), 400
        return visit.page(
            "policy",
            policy=in_force,
            store=commands.policies,
            verdict=verdict,
            is_editable=len(in_force.text.encode()) <= _LONGEST_EDITED,
            warnings=policy_warnings(in_force, reconciler.box, reconciler.devices.values()),
        )

    pages.action(_POLICY, Access.ADMIN)(policy)

    def ask(visit: Visit) -> Question:
        return Question(
            "Put this policy in force?",
            "Connections that it does not allow are cut at once.",
            "Put it in force",
            _POLICY,
        )

    @pages.action(f"{_POLICY}/save", Access.ADMIN, policy, ask)
    async def save(visit: Visit) -> Response:
        for field in ("source", "target", "port"):
            visit.form.pop(field, None)
        await commands.edit_policy(_typed(visit), visit.text("based_on"))
        return visit.done(_POLICY, "The policy is in force.")

    _declare_routes(pages)
