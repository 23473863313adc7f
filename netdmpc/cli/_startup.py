"""A lighter start for a command's process."""

import sys
from importlib import util


def defer_numpy_tools() -> None:
    """SciPy's import touches all of NumPy. These two parts would cost each process 0.1 s and some 10 MB."""
    import numpy

    for name in ("f2py", "testing"):
        if f"numpy.{name}" not in sys.modules and (spec := util.find_spec(f"numpy.{name}")) and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
