"""The parts that deal in tokens, wired together."""

from collections.abc import Callable, Container

from beamd._settings._schema import Settings
from beamd.identity._keyring import Keyring
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.tokens._cruncher import Cruncher
from beamd.tokens._gate import Gate
from beamd.tokens._invitations import Invitations
from beamd.tokens._issuer import Issuer
from beamd.tokens._issuers import Trust, TrustedIssuers
from beamd.tokens._nullifiers import Nullifiers
from beamd.tokens._own_keys import OwnKeys
from beamd.tokens._passkeys import Passkeys
from beamd.tokens._verifier import Verifier


class Office:
    def __init__(
        self,
        store: Store,
        files: Secrets,
        keyring: Keyring,
        root_key: bytes,
        settings: Callable[[], Settings],
        mentioned: Callable[[], Container[str]],
    ) -> None:
        cruncher, invitations = Cruncher(), Invitations(files, keyring, mentioned)
        self.keys, self.nullifiers = OwnKeys(keyring, settings, root_key), Nullifiers(store)
        self.passkeys = Passkeys(store, settings, invitations)
        self.gate = Gate(store, settings, invitations, self.passkeys)
        self.issuers = TrustedIssuers(self.keys, Trust(settings().tokens))
        self.issuer = Issuer(self.keys, self.gate, cruncher)
        self.verifier = Verifier(self.keys, self.issuers, self.nullifiers, cruncher)
