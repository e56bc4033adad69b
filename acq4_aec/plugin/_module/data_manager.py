"""ACQ4's Data Manager as the analysis view's `Browser`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from acq4.modules.DataManager import DataManager

from ...io._stored.analysis import AnalysisRecord
from .._log import LOG
from .._storage import index_file

_FILE_TYPES = {".ma": "MetaArray", ".png": "ImageFile"}


class DataManagerBrowser:
    """Reads the selection of an open Data Manager, and enters results in its index."""

    def __init__(self, manager: Any) -> None:
        self._manager = manager

    def selected(self) -> Path | None:
        # The Manager announces no selection, and asking it for the module would open that.
        for module in list(self._manager.modules.values()):
            if isinstance(module, DataManager) and (handle := module.selectedFile()) is not None:
                return Path(handle.name()) if handle.path else None  # It may have been deleted.
        return None

    def register(self, outcome: AnalysisRecord) -> str:
        if not outcome.files:
            return ""
        folder, base = outcome.files[0].parent, self._manager.baseDir
        try:
            ours = base is not None and folder.resolve().is_relative_to(Path(base.name()).resolve())
            # A folder that ACQ4 has nothing to do with gets no index.
            if ours or (folder / ".index").is_file():
                directory = self._manager.dirHandle(str(folder))
                for file in outcome.files:
                    kind = _FILE_TYPES.get(file.suffix)
                    info = outcome.index_entry() | ({"__object_type__": kind} if kind else {})
                    index_file(directory, file.name, info)
        except Exception as error:
            LOG.warning("Could not index %s", folder, exc_info=error)
            return f"The Data Manager could not index it: {error}"
        return ""
