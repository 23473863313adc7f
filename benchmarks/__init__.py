"""Benchmarks. Run each from the top of the checkout, as `python -m benchmarks.NAME`."""

import os

# As in the netdmpc command: none of the solvers compared gains from BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
