"""A drill's processes: the ordinary command, after BOARD and PROCESS, with faults put in first."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from netdmpc.cli import _app, main  # noqa: F401 (loaded now, before the director lets it start)
    from netdmpc.cli._startup import defer_numpy_tools
    from netdmpc.drill._injection import Injector

    defer_numpy_tools()
    board, process, *sys.argv[1:] = sys.argv[1:]
    Injector(Path(board), process).install(sys.argv[1])
    main()
