"""A blocking measurement that was started on the window's thread, as from ACQ4's Console."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from acq4.util import Qt

from .._progress import Cancelled, Progress
from ..ui._stage_bar import STAGES


@contextmanager
def progress_dialog(
    title: str, progress: Progress | None, cancelled: Cancelled | None
) -> Iterator[tuple[Progress | None, Cancelled | None]]:
    """Yield hooks that keep the windows alive behind a dialog, which Esc or Cancel ends.

    On any other thread the hooks come back as they are.
    """
    app = Qt.QApplication.instance()
    if app is None or Qt.QThread.currentThread() != app.thread():
        yield progress, cancelled
        return
    dialog = Qt.QProgressDialog(title, "Cancel", 0, 100, autoClose=False, autoReset=False)
    dialog.setWindowTitle("AEC")
    dialog.setAttribute(Qt.Qt.WA_QuitOnClose, False)
    # Device locks let their own thread in again, so no click may reach an amplifier's controls.
    dialog.setWindowModality(Qt.Qt.ApplicationModal)
    stops: list[bool] = []

    def stop() -> None:
        stops.append(True)

    for signal in (dialog.canceled, dialog.rejected):
        signal.connect(stop)

    def advance(stage: str, share: float) -> None:
        dialog.setLabelText(f"{title}: {STAGES.get(stage, stage)}")
        dialog.setValue(round(100 * share))
        if progress is not None:
            progress(stage, share)

    def stopped() -> bool:
        app.processEvents()
        return bool(stops) or (cancelled is not None and cancelled())

    dialog.show()
    try:
        yield advance, stopped
    finally:
        # The dialog may outlive a slot that has been collected, and quitting would then call it.
        for signal in (dialog.canceled, dialog.rejected):
            signal.disconnect(stop)
        dialog.hide()
        dialog.deleteLater()
