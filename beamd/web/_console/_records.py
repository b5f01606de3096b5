"""The keyring, and the audit log."""

from datetime import date

from quart import Response

from beamd._errors import RefusedError
from beamd.identity._audit import Search, read_actions, search_audit
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import PAGE_SIZE, Paged, page_number
from beamd.web._console._visit import Visit
from beamd.web._exports import export
from beamd.wire._admin import ListKeys, RetireKey, RotateKey
from beamd.wire._reports import AuditEntry

_KEYS, _LOG = "/admin/keyring", "/admin/log"


def _day(typed: str) -> str:
    try:
        return typed and date.fromisoformat(typed).isoformat()
    except ValueError:
        raise RefusedError(f"{typed[:40]!r} is not a day; write it as 2026-03-01") from None


def _search(visit: Visit) -> Search:
    action, words, first, last = (visit.args.get(each, "").strip() for each in ("action", "q", "from", "to"))
    return Search(action, words, _day(first), _day(last))


def declare(pages: Pages) -> None:
    services, commands = pages.services, pages.commands

    @pages.page(_KEYS, Access.ADMIN)
    async def keys(visit: Visit) -> Response:
        listed, certificate = await commands.handle(ListKeys()), services.certificates.report()
        return visit.page(
            "keys", keys=listed, certificate=certificate, root_key=services.published_keys().root_key
        )

    def ask_rotation(visit: Visit) -> Question:
        consequence = (
            "A new key takes over. The old one lasts as long as what it signed, unless you retire it."
        )
        return Question(f"Rotate the {visit.text('purpose')} key?", consequence, "Rotate", _KEYS)

    @pages.action(f"{_KEYS}/rotate", Access.ADMIN, keys, ask_rotation)
    async def rotate(visit: Visit) -> Response:
        await commands.handle(RotateKey(visit.text("purpose"), None))
        return visit.done(_KEYS, "Rotated the key.")

    def ask_retirement(visit: Visit) -> Question:
        consequence = "Every token, invite or session that it signed is void at once. This cannot be undone."
        return Question("Retire this key now?", consequence, "Retire", _KEYS)

    @pages.action(f"{_KEYS}/retire", Access.ADMIN, keys, ask_retirement)
    async def retire(visit: Visit) -> Response:
        await commands.handle(RetireKey(visit.text("id")))
        return visit.done(_KEYS, "Retired the key.")

    @pages.page(_LOG, Access.ADMIN)
    async def log(visit: Visit) -> Response:
        search, number = _search(visit), page_number(visit.args)
        await services.sightings.save()
        (entries, total), actions = await services.store.read(
            lambda db: (search_audit(db, search, PAGE_SIZE, (number - 1) * PAGE_SIZE), read_actions(db))
        )
        return visit.page("log", page=Paged(entries, number, total), actions=actions, is_filtered=any(search))

    @pages.page(f"{_LOG}/export", Access.ADMIN)
    async def export_log(visit: Visit) -> Response:
        search = _search(visit)
        entries, _ = await services.store.read(lambda db: search_audit(db, search))
        return await export("audit", visit.args.get("format", "csv"), AuditEntry, entries)
