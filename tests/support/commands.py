"""Commands that run until they are stopped."""

import contextlib
import subprocess

from support.system import WABP


@contextlib.contextmanager
def running(*arguments):
    with subprocess.Popen([*WABP, *map(str, arguments)], stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()
