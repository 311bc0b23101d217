"""H2O's Python names over linkfit, with no JVM. In a script, replace `import h2o` by `from linkfit import h2o`."""

from typing import Any

from linkfit.h2o import estimators, grid
from linkfit.h2o.frame import H2OFrame, get_frame
from linkfit.h2o.models import get_model
from linkfit.h2o.session import (
    cluster,
    connect,
    download_pojo,
    export_file,
    import_file,
    init,
    load_model,
    no_progress,
    remove,
    remove_all,
    save_model,
    show_progress,
    shutdown,
    upload_file,
)  # fmt: skip
from linkfit.h2o.unsupported import unsupported

__all__ = [
    "H2OFrame", "cluster", "connect", "download_pojo", "estimators", "export_file", "get_frame", "get_model", "grid",
    "import_file", "init", "load_model", "no_progress", "remove", "remove_all", "save_model", "show_progress",
    "shutdown", "upload_file",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    raise unsupported("h2o", name)
