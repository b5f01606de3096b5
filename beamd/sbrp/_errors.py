"""Why a session ended, or did not begin."""

from beamd._errors import BeamError

_RETRYABLE = {
    "daemon_offline": "the other end is not connected to the relay",
    "session_expired": "the other end closed the session or stayed away, or the policy ended it",
    "session_ended": "the other end left",
    "internal_error": "the relay is stopping, or has a fault",
    "rate_limited": "the relay has too many connections",
    "backpressure": "this end read too slowly",
    "handshake_timeout": "the other end did not answer the handshake in time",
    "connection_lost": "the connection to the relay was lost",
}
_FINAL = {
    "unauthorized": "the relay refuses the token",
    "forbidden": "the relay does not grant this access, or another listener has taken this one's place",
    "daemon_not_found": "the relay knows no such listener",
    "handshake_failed": "the handshake does not verify",
    "decrypt_failed": "a message was altered on the way",
    "sequence_error": "a message was repeated or left out on the way",
    "closed": "the session is closed",
}


class SbrpError(BeamError):
    """`code` is the name of a Control code or of a local error. `retryable`: a new session may work."""

    def __init__(self, code: str, message: str | None = None) -> None:
        cause = _RETRYABLE.get(code) or _FINAL.get(code) or "one end broke the protocol"
        super().__init__(message or f"{cause} ({code})")
        self.code, self.retryable = code, code in _RETRYABLE
