"""What the device offers. It decides how work is laid out, and changes no result."""

import functools
import math
import os

import jax

from .errors import InputError

LAYOUT = "JAXADAPT_LAYOUT"
MEMORY = "JAXADAPT_MEMORY_GB"
USUAL_GIGABYTES = 2.0


def is_wide() -> bool:
    """Whether to do work side by side, as suits an accelerator, or in pieces that fit a cache."""
    if layout := os.environ.get(LAYOUT):
        if layout not in ("wide", "lattice"):
            raise InputError(f"{LAYOUT} must be wide or lattice, not '{layout}'")
        return layout == "wide"
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"


@functools.cache
def _budget(setting: str | None) -> float:
    if setting is None:
        usage = jax.local_devices()[0].memory_stats() or {}
        return usage["bytes_limit"] / 2e9 if "bytes_limit" in usage else USUAL_GIGABYTES
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = math.nan
    if not 0 < gigabytes < math.inf:
        raise InputError(f"{MEMORY} must be a positive number of gigabytes, not '{setting}'")
    return gigabytes


def budget_gigabytes() -> float:
    """The memory to plan for on each device: by default 2, or half of an accelerator's."""
    return _budget(os.environ.get(MEMORY))
