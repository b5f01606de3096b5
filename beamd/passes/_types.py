"""What the client gives, and what it raises."""

import msgspec

from beamd._errors import RefusedError


class Pass(msgspec.Struct, frozen=True):
    """Whoever has `token` can spend it. A V4 token has no stated `expires_at`, which is in Unix seconds."""

    token: str
    version: int
    key_id: str
    audience: str | None
    expires_at: int | None

    def __repr__(self) -> str:
        return f"<V{self.version} pass under {self.key_id}>"


class PassError(RefusedError):
    """`code` is the server's, or unreachable, bad_answer, bad_proof or key_inconsistent.

    `status` is the HTTP status of a refusal, and otherwise None.
    """

    def __init__(self, code: str, message: str, status: int | None = None) -> None:
        super().__init__(message, code)
        self.status = status
