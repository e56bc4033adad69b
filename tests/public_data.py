"""Where the public recordings and morphologies are. They are not ours to distribute."""

import os
from pathlib import Path

SHARED = Path(os.environ.get("AEC_SHARED") or Path(__file__).resolve().parents[2] / "shared")
RECORDINGS, MORPHOLOGIES = SHARED / "recordings", SHARED / "morphologies"
