"""Epoch membership; and relays, exits and forwarders."""

from quart import Response

from beamd._errors import RefusedError
from beamd._settings._readers import read_score
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import paged
from beamd.web._console._visit import Visit

_EPOCHS, _RELAYS = "/admin/epochs", "/admin/relays"


def declare(pages: Pages) -> None:
    services = pages.services

    @pages.page(_EPOCHS, Access.ADMIN)
    async def epochs(visit: Visit) -> Response:
        try:
            trial = read_score(typed) if (typed := visit.args.get("threshold", "").strip()) else None
        except ValueError as error:
            raise RefusedError(f"the threshold {error}") from None
        report, words = services.gates.list_all(trial), visit.sought
        found = sorted(
            (each for each in report.devices if words in each.name), key=lambda each: each.has_network
        )
        return visit.page("epochs", report=report, page=paged(found, visit.args), is_trial=trial is not None)

    def ask_rotation(visit: Visit) -> Question:
        consequence = "Every gated device is judged now, and those that fail lose the network."
        return Question("End this epoch now?", consequence, "End it", _EPOCHS)

    @pages.action(f"{_EPOCHS}/rotate", Access.ADMIN, epochs, ask_rotation)
    async def rotate(visit: Visit) -> Response:
        await services.epochs.rotate()
        return visit.done(_EPOCHS, f"Epoch {services.reconciler.epoch.id} has begun.")

    @pages.page(_RELAYS, Access.ADMIN)
    async def relays(visit: Visit) -> Response:
        relaying = services.relaying
        return visit.page(
            "relays",
            relays=relaying.relays.list_all(),
            exits=services.cohorts.report(),
            sockets=relaying.switchboard.connections,
        )

    def ask_removal(visit: Visit) -> Question:
        consequence = "What it carries moves to the others. It needs a new invite to come back."
        return Question("Remove this machine?", consequence, "Remove", _RELAYS)

    @pages.action(f"{_RELAYS}/remove", Access.ADMIN, relays, ask_removal)
    async def remove(visit: Visit) -> Response:
        await services.relaying.relays.remove(visit.text("id"))
        return visit.done(_RELAYS, "Removed it.")
