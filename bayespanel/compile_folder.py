"""PyTensor cannot be imported without a folder to write to, which a locked-down server may lack."""

import atexit
import importlib
import os
import shutil
import sys
import tempfile
from pathlib import Path

_FLAGS = "PYTENSOR_FLAGS"


def provide_compile_folder() -> None:
    """If its default one is of no use and none is chosen, import it with a temporary one."""
    flags = os.environ.get(_FLAGS)
    home = Path(os.path.expanduser("~"))
    configured = "PYTENSORRC" in os.environ or os.path.exists(home / ".pytensorrc")
    if "pytensor" in sys.modules or sys.platform == "win32" or configured:
        return
    default = home / ".pytensor"
    parent = default if os.path.exists(default) else home
    if "compiledir" in (flags or "") or (os.path.isdir(parent) and os.access(parent, os.W_OK)):
        return
    folder = tempfile.mkdtemp(prefix="bayespanel-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ[_FLAGS] = ",".join(filter(None, [flags, f"base_compiledir={folder}"]))
    try:
        importlib.import_module("pytensor")
    finally:
        if flags is None:
            del os.environ[_FLAGS]
        else:
            os.environ[_FLAGS] = flags
