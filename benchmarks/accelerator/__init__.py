"""A trial on a GPU or TPU that needs no network. `__main__` says how to run it."""

from pathlib import Path

TRIAL = Path(__file__).parents[2] / "trial"
MODEL = TRIAL / "model"
SPEECH = TRIAL / "speech"
WHEELS = TRIAL / "wheels"
