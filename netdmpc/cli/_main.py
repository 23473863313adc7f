"""The entry point: the process's environment, and errors as exit codes."""

import os
import sys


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
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(f"error: {error.filename or 'netdmpc'}: {error.strerror or error}", file=sys.stderr)
        sys.exit(2 if error.filename else 1)
