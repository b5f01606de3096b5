"""Tables to download, as JSON or CSV."""

import csv
import io
import re
from collections.abc import Sequence

import msgspec
import trio
from quart import Response

from beamd._errors import RefusedError

# A spreadsheet that splits at semicolons or tabs finds cells within one of ours.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+@-])""")


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    return _FORMULA.sub(r"\1'", value) if isinstance(value, str) else value


def _as_csv(columns: Sequence[str], rows: Sequence[object]) -> bytes:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(columns)
    writer.writerows([_cell(getattr(row, column)) for column in columns] for row in rows)
    return text.getvalue().encode()


def _as_json(columns: Sequence[str], rows: Sequence[object]) -> bytes:
    return msgspec.json.encode([{column: getattr(row, column) for column in columns} for row in rows]) + b"\n"


async def export(name: str, form: str, kind: type[msgspec.Struct], rows: Sequence[object]) -> Response:
    """The columns are the fields of `kind`."""
    if form not in ("json", "csv"):
        raise RefusedError(f"there is no format {form[:40]!r}; give json or csv")
    data = await trio.to_thread.run_sync(_as_csv if form == "csv" else _as_json, kind.__struct_fields__, rows)
    if form == "json":
        return Response(data, content_type="application/json")
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(data, headers=headers, content_type="text/csv; charset=utf-8")
