"""What several commands share. --config may stand before or after the command's name."""

import atexit
import gc
import os
from pathlib import Path

import click

from beamd._errors import BeamError


class Commands(click.Group):
    """Shows a failure as one line."""

    def invoke(self, ctx: click.Context) -> object:
        # Python's last collection would be a quarter of a short command's time, and seconds of a busy box's.
        atexit.register(gc.freeze)
        gc.set_threshold(10_000)
        try:
            return super().invoke(ctx)
        except BeamError as error:
            raise click.ClickException(str(error)) from None
        except PermissionError as error:
            raise click.ClickException(f"no permission to use {error.filename}; run this with sudo") from None
        except BrokenPipeError:
            raise  # click ends quietly on this one
        except OSError as error:
            raise click.ClickException(f"{error}; mend that, then try again") from None


def _remember(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    if path:
        context.meta["config"] = path


config_option = click.option(
    "--config",
    metavar="FILE",
    type=click.Path(path_type=Path, readable=False),
    callback=_remember,
    expose_value=False,
    help="The settings file. Default: $BEAMD_CONFIG, or /etc/beamd/beamd.toml.",
)


def chosen_config() -> Path | None:
    chosen = click.get_current_context().meta.get("config") or os.environ.get("BEAMD_CONFIG")
    return Path(chosen).absolute() if chosen else None


file_argument = click.argument("file", type=click.Path(path_type=Path, readable=False))
