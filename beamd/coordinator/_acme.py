"""Orders a certificate from an ACME authority, and answers its HTTP-01 challenge."""

import contextlib
import re
from datetime import datetime, timedelta

import trio
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from beamd import __version__
from beamd._errors import BeamError, ungrouped
from beamd._settings._schema import Tls
from beamd._text import printable
from beamd.host._streams import Connection, Reader, open_listener, serve_connections
from beamd.identity._certificate import private_pem
from beamd.identity._secrets import Secrets

_ACCOUNT_KEY = "acme-account.key"
_REQUEST_SECONDS, _ORDER_SECONDS = 20, 120
_MAX_REQUEST = 8192
_TARGET = re.compile(rb"GET (\S+) HTTP/1\.[01]\r")


def _new_key() -> str:
    return private_pem(ec.generate_private_key(ec.SECP256R1()))


def _order(settings: Tls, host: str, account_key: str, answers: dict[str, str]) -> str:
    """Blocks. The chain, and then its key. The library is imported here, as few boxes need its 10 MiB."""
    from acme import challenges, client, crypto_util, errors, messages
    from josepy.jwa import ES256
    from josepy.jwk import JWKEC

    key = JWKEC(key=serialization.load_pem_private_key(account_key.encode(), None))
    network = client.ClientNetwork(
        key,
        alg=ES256,
        verify_ssl=str(settings.acme_ca_file) if settings.acme_ca_file else True,  # type: ignore[arg-type]
        user_agent=f"beamd/{__version__}",
        timeout=_REQUEST_SECONDS,
    )
    with contextlib.closing(network.session):
        authority = client.ClientV2(client.ClientV2.get_directory(settings.acme_directory, network), network)
        try:
            authority.new_account(
                messages.NewRegistration.from_data(email=settings.acme_email, terms_of_service_agreed=True)
            )
        except errors.ConflictError as known:
            network.account = messages.RegistrationResource(uri=known.location, body=messages.Registration())
        private = _new_key()
        order = authority.new_order(crypto_util.make_csr(private.encode(), [host]))
        for needed in (
            each.body for each in order.authorizations if each.body.status == messages.STATUS_PENDING
        ):
            for offer in (each for each in needed.challenges if isinstance(each.chall, challenges.HTTP01)):
                response, answers[offer.chall.path] = offer.chall.response_and_validation(key)
                authority.answer_challenge(offer, response)
        try:
            deadline = datetime.now() + timedelta(seconds=_ORDER_SECONDS)  # noqa: DTZ005 - as the library has it
            return f"{authority.poll_and_finalize(order, deadline).fullchain_pem}\n{private}"
        except errors.ValidationError as error:
            offers = (each for failed in error.failed_authzrs for each in failed.body.challenges)
            cause = next((each.error.detail for each in offers if each.error), "it does not say why")
            raise BeamError(
                f"the authority could not validate {host} ({printable(str(cause)[:300]).replace(';', ',')}); "
                "check the name's DNS record, and that TCP port 80 there leads to this box"
            ) from None


async def order_certificate(settings: Tls, host: str, files: Secrets) -> str:
    """The port is open only meanwhile, and serves nothing but the challenge."""
    answers: dict[str, str] = {}

    async def answer(connection: Connection) -> None:
        with contextlib.suppress(OverflowError):
            found = _TARGET.match(await Reader(connection.stream, _MAX_REQUEST).until(b"\r\n\r\n") or b"")
            body = answers.get(found[1].decode(errors="replace"), "") if found else ""
            status = "200 OK" if body else "404 Not Found"
            head = f"HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nConnection: close"
            await connection.stream.send_all(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    def order() -> str:
        try:
            return _order(settings, host, files.ensure(_ACCOUNT_KEY, _new_key), answers)
        except BeamError:
            raise
        except Exception as error:  # the library, requests and urllib3 each have their own kinds
            cause = printable(" ".join(str(error).split())[:300]).replace(";", ",") or type(error).__name__
            raise BeamError(
                f"the order failed ({cause}); check tls.acme_directory, and that the box reaches it"
            ) from None

    with ungrouped(), open_listener("", settings.acme_port, "tls.acme_port") as listener:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(
                lambda: serve_connections(listener, answer, at_once=64, seconds=10, per_address=8)
            )
            pem = await trio.to_thread.run_sync(order, abandon_on_cancel=True)
            nursery.cancel_scope.cancel()
    return pem
