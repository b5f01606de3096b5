"""The epoch protocol's routes, and a machine's wishes for pair keys."""

from beamd import __version__
from beamd._errors import RefusedError
from beamd.web._api import Api
from beamd.web._guard import Caller, Credential
from beamd.wire._benchmarks import Benchmark, benchmark_path
from beamd.wire._epochs import PAIRS_PATH, EpochStatus, Liveness, NodeConfig, PairWishes, Received, Rotated
from beamd.wire._wavry import Done


def declare(api: Api) -> None:
    epochs, reconciler = api.services.epochs, api.services.reconciler

    @api.route("POST", benchmark_path("{node_id}"), Credential.SIGNATURE)
    async def submit_benchmark(caller: Caller, body: Benchmark, node_id: str) -> Received:
        """Replace a gated device's benchmark with a newer one. It is judged at the next boundary."""
        if body.node_id != node_id:
            raise RefusedError(
                "node_id mismatch: the body's is not the path's; give the device's name in both"
            )
        return await epochs.scoreboard.submit(body, is_exempt=caller.is_exempt)

    @api.route("GET", "/v1/epoch", Credential.SESSION_OR_ADMIN)
    async def epoch(caller: Caller) -> EpochStatus:
        """The epoch, and each gated device's verdict. A guest or a relay is shown no devices."""
        return reconciler.epoch.status(() if caller.is_outsider else reconciler.devices.values())

    @api.route("GET", "/v1/config/{node_id}", Credential.DEVICE)
    async def config(caller: Caller, node_id: str) -> NodeConfig:
        """The caller's own verdict and, while it has the network, its preshared key for the box."""
        device = reconciler.devices.get(caller.device_id)
        if not device or node_id != device.name:
            raise RefusedError(
                f"node_id is not the caller's; ask for {caller.identity.device_name}", "forbidden"
            )
        if device.gated:
            reconciler.tunnels.expect_key(device)
        return reconciler.epoch.config(device)

    @api.route("POST", "/v1/rotate", Credential.ADMIN)
    async def rotate(caller: Caller) -> Rotated:
        """End the epoch now. The next is in force when it answers."""
        await epochs.rotate()
        return Rotated("rotate triggered", reconciler.epoch.id)

    @api.route("GET", "/health", Credential.NONE)
    async def health(caller: Caller) -> Liveness:
        """Whether the process serves, and the epoch's number."""
        return Liveness("ok", reconciler.epoch.id, __version__)

    @api.route("POST", PAIRS_PATH, Credential.DEVICE)
    async def wish_for_pairs(caller: Caller, body: PairWishes) -> Done:
        """Have the device's open event sockets carry its preshared keys for these peers, in every epoch."""
        add, drop = (
            [peer.id for peer in map(reconciler.device_named, names) if peer]
            for names in (body.add, body.drop)
        )
        reconciler.feeds.follow_pairs(caller.device_id, add, drop)
        return Done()
