"""What the admin socket can be asked."""

from typing import TypeAlias

import msgspec


class _Request(msgspec.Struct, tag=True, forbid_unknown_fields=True):
    pass


class AddDevice(_Request):
    name: str
    public_key: str
    full_tunnel: bool = False
    member: str | None = None
    groups: list[str] = []


class ListDevices(_Request):
    pass


class ShowDevice(_Request):
    name: str


class RemoveDevice(_Request):
    name: str


class GetStatus(_Request):
    pass


class Reload(_Request):
    use_policy_file: bool = False


class Import(_Request):
    file_name: str
    text: str
    dry_run: bool


class AdoptRestore(_Request):
    """Restart on the state that `beamd restore` has staged."""


class SetGroups(_Request):
    name: str
    groups: list[str]


class CreateInvite(_Request):
    member: str | None
    new_members: bool
    name: str | None
    groups: list[str]
    uses: int
    seconds: int
    role: str | None = None
    gated: bool = False
    attester: str | None = None


class ListInvites(_Request):
    pass


class ShowInvite(_Request):
    id: str


class RevokeInvite(_Request):
    id_or_link: str


class AddMember(_Request):
    name: str
    allowance: int | None


class ListMembers(_Request):
    pass


class SetAllowance(_Request):
    name: str
    allowance: int


class RemoveMember(_Request):
    name: str
    with_devices: bool


class SignOutMember(_Request):
    name: str


class MakeConsoleLink(_Request):
    pass


class ListPasskeys(_Request):
    pass


class RemovePasskey(_Request):
    id: str


class AddBan(_Request):
    kind: str | None
    target: str
    tree: bool
    reason: str | None
    seconds: int | None


class LiftBan(_Request):
    kind: str | None
    target: str
    tree: bool


class ListBans(_Request):
    pass


class ListKeys(_Request):
    pass


class RotateKey(_Request):
    purpose: str
    grace: int | None


class RetireKey(_Request):
    id: str


class ListRoutes(_Request):
    pass


class ApproveRoute(_Request):
    device: str
    network: str


class RevokeRoute(_Request):
    device: str
    network: str


class ListRelays(_Request):
    pass


class ListExits(_Request):
    pass


class RemoveRelay(_Request):
    id: str


class ChangeRole(_Request):
    """Restart as whatever the state directory now says: a box, or a satellite."""


class ShowPolicy(_Request):
    pass


class CheckPolicy(_Request):
    """With no `source`, only the warnings are wanted. `draft` is a file's name and text."""

    source: str | None
    target: str | None
    protocol: str | None
    draft: tuple[str, str] | None


class ReadAudit(_Request):
    limit: int
    action: str | None
    everything: bool = False


class ListGated(_Request):
    threshold: float | None = None


class ShowGated(_Request):
    name: str


class RotateEpoch(_Request):
    pass


class Gate(_Request):
    name: str
    attester: str | None


class Ungate(_Request):
    name: str


class SetAttester(_Request):
    name: str
    attester: str | None


Request: TypeAlias = (
    AddDevice
    | ListDevices
    | ShowDevice
    | RemoveDevice
    | SetGroups
    | GetStatus
    | Reload
    | Import
    | AdoptRestore
    | CreateInvite
    | ListInvites
    | ShowInvite
    | RevokeInvite
    | AddMember
    | ListMembers
    | SetAllowance
    | RemoveMember
    | SignOutMember
    | MakeConsoleLink
    | ListPasskeys
    | RemovePasskey
    | AddBan
    | LiftBan
    | ListBans
    | ListKeys
    | RotateKey
    | RetireKey
    | ListRoutes
    | ApproveRoute
    | RevokeRoute
    | ListRelays
    | ListExits
    | RemoveRelay
    | ChangeRole
    | ShowPolicy
    | CheckPolicy
    | ReadAudit
    | ListGated
    | ShowGated
    | RotateEpoch
    | Gate
    | Ungate
    | SetAttester
)
