"""Templates, and what they may call. Everything that goes into one is escaped, but a QR code."""

import base64
import functools
import hashlib
import re
import time
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import segno
from markupsafe import Markup
from quart import Response
from rich.filesize import decimal

from beamd import __version__
from beamd._times import describe_duration, parse_time
from beamd.wire._addresses import parse_number

PAGE_SIZE = 50
STATIC_TYPES = {"console.css": "text/css", "console.js": "text/javascript", "icon.svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",  # an invite is in its page's address
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Robots-Tag": "noindex",
}


class Paged(NamedTuple):
    items: Sequence[Any]
    number: int
    total: int

    @property
    def last(self) -> int:
        return max(1, -(-self.total // PAGE_SIZE))


def page_number(arguments: Mapping[str, str]) -> int:
    try:
        return max(1, parse_number(arguments.get("page", "1"), 1 << 30))
    except ValueError:
        return 1


def paged(items: Sequence[Any], arguments: Mapping[str, str]) -> Paged:
    number = min(page_number(arguments), Paged((), 1, len(items)).last)
    return Paged(items[(number - 1) * PAGE_SIZE : number * PAGE_SIZE], number, len(items))


@functools.cache
def static_file(name: str) -> bytes:
    return files(__package__).joinpath("static", name).read_bytes()


@functools.cache
def _static_url(name: str) -> str:
    return f"/static/{name}?v={hashlib.sha256(static_file(name)).hexdigest()[:10]}"


def _when(moment: str | None) -> str:
    if not moment:
        return "never"
    seconds = time.time() - parse_time(moment)
    return (
        f"{describe_duration(seconds)} ago"
        if seconds >= 0
        else f"in {describe_duration(-seconds, nearest=True)}"
    )


def bit_rate(bytes_a_second: float) -> str:
    bits = 8 * bytes_a_second
    unit, scale = next((each for each in (("G", 1e9), ("M", 1e6)) if bits >= each[1]), ("k", 1e3))
    return f"{bits / scale:.{0 if bits >= 10 * scale or not bits else 1}f} {unit}bit/s"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _sentence(text: str) -> Markup:
    """An error's words, which are written to follow "Error:" and have commands between backticks."""
    parts = re.split("`([^`]+)`", f"{text[:1].upper()}{text[1:].removesuffix('.')}.")
    return Markup().join(
        Markup("<code>%s</code>") % each if at % 2 else each for at, each in enumerate(parts)
    )


def _qr_code(text: str) -> Markup:
    """Dark on light in either theme, as not every scanner reads the reverse. Empty if it does not fit."""
    try:
        code = segno.make_qr(text, error="L")
    except segno.DataOverflowError:
        return Markup()
    return Markup(code.svg_inline(light="#fff", omitsize=True, svgclass="qr", title="QR code"))  # noqa: S704 - only its squares


def _data_url(text: str) -> str:
    """The file is in the page, so that the box need not keep its key for a second request."""
    return f"data:application/octet-stream;base64,{base64.b64encode(text.encode()).decode()}"


@functools.cache
def _environment() -> jinja2.Environment:
    made = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        auto_reload=False,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters.update(
        when=_when,
        size=decimal,
        rate=bit_rate,
        duration=describe_duration,
        sentence=_sentence,
        counted=counted,
        qr_code=_qr_code,
        data_url=_data_url,
    )
    made.globals.update(static=_static_url, version=__version__)
    return made


def render(template: str, status: int, values: Mapping[str, object]) -> Response:
    text = _environment().get_template(f"{template}.html").render(values)
    return Response(text.encode(errors="replace"), status, _HEADERS, content_type="text/html; charset=utf-8")
