"""How to make a bank, and how to use one."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from .checks import check, field_names, leaf, refuse, static


@dataclasses.dataclass(kw_only=True)
class BankOptions:
    """How to make a bank.

    Args:
        snr: The signal-to-noise ratio, in decibels. Given several, each utterance gets one.
        subtract: Make spectral subtraction part of the front end.
        add: Add the speakers to the bank in OUT, which was made with the same options.
    """

    snr: tuple[float, ...] = ()
    subtract: bool = False
    add: bool = False

    def __post_init__(self) -> None:
        ratios = self.snr if isinstance(self.snr, Iterable) else [self.snr]
        self.snr = tuple(map(float, ratios))
        if not all(abs(ratio) <= 200 for ratio in self.snr):
            raise InputError(f"--snr must be from -200 to 200 decibels, not {self.snr}")


@dataclasses.dataclass(kw_only=True)
class SelectionOptions:
    """How to make a new speaker's model from a bank.

    Args:
        nearest: Sum the nearest speakers' statistics, as the papers do, and use no eigenvoices.
            Giving any of the next three says so too.
        select: How many of the bank's speakers to choose. By default 40.
        smoothing: The weight of the bank's starting model, in frames. By default 10, and 0 is the
            paper's method.
        temperature: The fall in log-likelihood per frame that divides a chosen speaker's weight
            by e. By default 1, and inf weighs them alike, as the paper does.
    """

    select: int | None = static(None)
    smoothing: float | None = leaf(None)
    temperature: float | None = leaf(None)
    nearest: bool = static(False)

    def __post_init__(self) -> None:
        check(self, select=1, smoothing=0, temperature=1e-3)


@dataclasses.dataclass(kw_only=True)
class BankUseOptions(SelectionOptions):
    """Starting from a bank.

    Args:
        bank: A folder from 'jaxadapt bank', which gives each speaker a model to start from.
    """

    bank: Path | None = None

    def __post_init__(self) -> None:
        SelectionOptions.__post_init__(self)
        if self.bank is None:
            refuse(self, field_names(SelectionOptions), "has no effect without --bank")
