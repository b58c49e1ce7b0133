"""Whole methods, from one speaker's speech to their model. Each is a module, and they chain."""

from .auto import Auto
from .bank import FromBank
from .base import Method, chain
from .direct import MAP, ML, VFS, Unchanged
from .linear import FMLLR, MLLR, AutoMLLR
from .names import named
from .noise import VTS
from .recognition import Hypotheses
from .screening import Screen
from .vtln import VTLN

__all__ = [
    "FMLLR",
    "MAP",
    "ML",
    "MLLR",
    "VFS",
    "VTLN",
    "VTS",
    "Auto",
    "AutoMLLR",
    "FromBank",
    "Hypotheses",
    "Method",
    "Screen",
    "Unchanged",
    "chain",
    "named",
]
