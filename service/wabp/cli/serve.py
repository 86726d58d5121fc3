"""`wabp serve`."""

import signal
import sys
from pathlib import Path

import click

from wabp.logs import service_log


@click.command("serve")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True)
@click.option(
    "--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info", show_default=True
)
def command(config: Path, log_format: str, log_level: str) -> None:
    """Protect the grid from the live inputs that CONFIG names, until SIGTERM or Ctrl-C."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the event loop takes over
    from wabp.config import load_setup
    from wabp.errors import InputError
    from wabp.loop import run_until_stopped
    from wabp.service import serve

    with service_log(log_level, log_format == "json"):
        setup = load_setup(config)
        try:
            run_until_stopped(serve(setup))
        except InputError as error:
            raise InputError(f"{config}: {error}") from None
