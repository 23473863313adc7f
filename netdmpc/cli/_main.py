"""The entry point: the process's environment, and errors as exit codes."""

import errno
import os
import socket
import sys

# A busy port, an address or interface that is not up yet, a full disk.
PASSING = {errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENOSPC, errno.EDQUOT}


def _may_pass(error: BaseException | None) -> bool:
    """Whether the system's refusal behind an error can end by itself, so that a supervisor should retry."""
    while error is not None:
        if isinstance(error, socket.gaierror) or getattr(error, "errno", None) in PASSING:
            return True
        error = error.__context__
    return False


def main() -> None:
    # The matrices are small, and a thread per core in every node would only fight over the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")

    from netdmpc._errors import InputError, RunError
    from netdmpc.cli._app import app

    try:
        app(prog_name="netdmpc")
    except (InputError, RunError) as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) and not _may_pass(error) else 1)
    except OSError as error:
        print(f"error: {error.filename or 'netdmpc'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename and not _may_pass(error) else 1)
