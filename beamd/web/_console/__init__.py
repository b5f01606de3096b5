"""The admin's console and the member's page: one module of pages per concern."""

from beamd.coordinator._commands import Commands
from beamd.coordinator._services import Services
from beamd.web._console import (
    _bans,
    _devices,
    _invites,
    _map,
    _members,
    _overview,
    _policy,
    _portal,
    _records,
    _serving,
    _sign_in,
)
from beamd.web._console._pages import Pages

_MODULES = (
    *(_sign_in, _overview, _devices, _map, _members, _invites, _bans),
    *(_policy, _serving, _records, _portal),
)


def declare(services: Services, commands: Commands) -> Pages:
    pages = Pages(services, commands)
    for module in _MODULES:
        module.declare(pages)
    return pages
