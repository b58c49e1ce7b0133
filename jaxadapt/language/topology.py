"""Which states model each phone in each context."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np
from jaxtyping import Bool, Float, Int

MAX_PHONES = 255


class Position(enum.IntEnum):
    """Where a phone stands in its word, numbered as in Sphinx."""

    INTERNAL = 0
    BEGIN = 1
    END = 2
    SINGLE = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ContextTree:
    """A decision tree's answers, for models in which a neighbour's place in its word counts too.

    Attributes:
        symbols: Each phone's symbol at each `Position`. Symbol 0 is an utterance's edge.
        pause: The symbol of silence between words.
        lefts: For each symbol, the classes into which its questions sort the left neighbours.
        rights: The same classes for the right neighbours.
        starts: Where each symbol's part of `units` starts, and how many right classes it has.
        units: The unit for each symbol, left class and right class.
    """

    symbols: Int[np.ndarray, "phones positions"]
    pause: int
    lefts: Int[np.ndarray, "symbols symbols"]
    rights: Int[np.ndarray, "symbols symbols"]
    starts: Int[np.ndarray, "symbols 2"]
    units: Int[np.ndarray, " answers"]

    def unit(self, symbol: int, left: int, right: int) -> int:
        start, width = self.starts[symbol].tolist()
        row = start + width * self.lefts.item(symbol, left)
        return self.units.item(row + self.rights.item(symbol, right))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """The phones of a model, and an HMM (a unit) for each one in context.

    Units are entered at their first state. Those with fewer states than the longest repeat their
    last, with no way in.

    Attributes:
        phones: The phones' names. Unit `i` is phone `i` with no context.
        fillers: The phones that are silence or noise. As a context, each counts as silence.
        silence: The number of the silence phone.
        contexts: Position, phone, left and right neighbour of each further unit.
        states: The model states of each unit.
        matrices: Which transition matrix each unit has.
        transitions: Probabilities from each state of a unit to each state; the last column leaves.
        tees: The phones that may take no time.
        tree: If given, it says which unit a context has, and `contexts` only has each one's phone.
        pauses: The probability of a pause after a word and at an utterance's start; and the factors
            for an utterance that ends with a pause and without one.
    """

    phones: tuple[str, ...]
    fillers: frozenset[int]
    silence: int
    contexts: Int[np.ndarray, "triphones 4"]
    states: Int[np.ndarray, "units length"]
    matrices: Int[np.ndarray, " units"]
    transitions: Float[np.ndarray, "matrices length length+1"]
    tees: tuple[int, ...] = ()
    tree: ContextTree | None = None
    pauses: tuple[float, float, float, float] = (0.5, 0.5, 1.0, 1.0)

    def __post_init__(self) -> None:
        if len(self.phones) > MAX_PHONES * (1 if self.tree is None else 4):
            raise ValueError(f"{len(self.phones)} phones are over the limit of {MAX_PHONES}")
        if not len(self.states) == len(self.matrices) == len(self.phones) + len(self.contexts):
            raise ValueError("the units' contexts, states and matrices differ in number")
        if self.states.shape[1] != self.transitions.shape[1]:
            raise ValueError(
                f"phones have {self.states.shape[1]} states, "
                f"and their transition matrices {self.transitions.shape[1]}"
            )
        for what, values, limit in [
            ("state", self.states, 2**24),
            ("transition matrix", self.matrices, len(self.transitions)),
            ("word position", self.contexts[:, 0], len(Position)),
            ("phone", self.contexts[:, 1:], len(self.phones)),
        ]:
            if values.size and not 0 <= values.min() <= values.max() < limit:
                raise ValueError(f"a unit refers to a {what} beyond the {limit} that there can be")

    def __repr__(self) -> str:
        return f"<Topology: {len(self.phones)} phones, {len(self.contexts)} triphones>"

    @functools.cached_property
    def numbers(self) -> dict[str, int]:
        """Each phone's number, also under its name with a stress mark that the model lacks."""
        marked = {p + mark: n for n, p in enumerate(self.phones) for mark in "012"}
        marked |= {
            normalize(form, p): n for n, p in enumerate(self.phones) for form in ("NFC", "NFD")
        }
        return marked | {phone: number for number, phone in enumerate(self.phones)}

    @functools.cached_property
    def units(self) -> Int[np.ndarray, "positions phones left right"]:
        """The unit for every phone in every context, with units that are alike merged.

        A missing triphone backs off as in PocketSphinx: to another position in the word, then to
        silence across the word's edges, then to the phone with no context.
        """
        count = len(self.phones)
        listed = np.full((len(Position), count, count, count), -1, np.int32)
        listed[tuple(self.contexts.T)] = count + np.arange(len(self.contexts))
        anywhere = listed
        for other in listed:
            anywhere = np.where(anywhere >= 0, anywhere, other)
        edge = slice(self.silence, self.silence + 1)
        at_edges = np.empty_like(listed)
        at_edges[Position.INTERNAL] = -1
        at_edges[Position.BEGIN] = anywhere[Position.BEGIN, :, edge]
        at_edges[Position.END] = anywhere[Position.END, :, :, edge]
        at_edges[Position.SINGLE] = anywhere[Position.SINGLE, :, edge, edge]
        units = np.where(anywhere >= 0, anywhere, at_edges)
        units = np.where(units >= 0, units, np.arange(count)[:, None, None])

        kind = self.matrices.astype(np.int64)
        for column in self.states.T:
            keys = kind * (int(column.max()) + 1) + column
            _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        return first[kind].astype(np.int32)[units]

    @functools.cached_property
    def allowed(self) -> Bool[np.ndarray, "length length+1"]:
        """The transitions that any phone has."""
        return np.asarray(self.transitions.any(0))

    @functools.cached_property
    def exits(self) -> int:
        """The most states by which one phone can be left."""
        return int((self.transitions[:, :, -1] > 0).sum(1).max())

    @functools.cached_property
    def spoken_arcs(self) -> Bool[np.ndarray, "length length+1"]:
        """The transitions that any phone has, other than silence and noise."""
        matrices = np.unique(self.matrices[~np.isin(self.unit_phones, list(self.fillers))])
        return np.asarray(self.transitions[matrices].any(0))

    @functools.cached_property
    def fewest_frames(self) -> int:
        """The length of the shortest way through a phone."""
        reached = np.arange(self.spoken_arcs.shape[1]) == 0
        for frames in range(1, len(reached)):
            reached = reached[:-1] @ self.spoken_arcs
            if reached[-1]:
                return frames
        return 1

    @functools.cached_property
    def unit_phones(self) -> Int[np.ndarray, " units"]:
        return np.concatenate([np.arange(len(self.phones)), self.contexts[:, 1]])

    @functools.cached_property
    def commonest_states(self) -> Int[np.ndarray, "phones length"]:
        """For each state of each phone, the model's state that the most contexts have there."""
        by_phone = (self.states[self.unit_phones == phone] for phone in range(len(self.phones)))
        return np.array([[np.bincount(column).argmax() for column in own.T] for own in by_phone])

    def state_phones(self, count: int) -> Int[np.ndarray, " states"]:
        """The phone that each of a model's `count` states belongs to."""
        phones = np.zeros(count, np.int32)
        phones[self.states] = self.unit_phones[:, None]
        return phones

    def plain_states(self) -> Int[np.ndarray, " states"]:
        """For each state, the same state of its phone with no context."""
        plain = np.arange(self.states.max() + 1, dtype=np.int32)
        plain[self.states] = self.states[self.unit_phones]
        return plain

    def with_transitions(
        self, transitions: Float[np.ndarray, "matrices length length+1"]
    ) -> "Topology":
        changed = dataclasses.replace(self, transitions=transitions)
        vars(changed)["units"] = self.units  # slow to work out, and the same
        return changed

    @property
    def pause(self) -> int:
        """Silence, as a context."""
        return self.tree.pause if self.tree else self.silence

    @property
    def edge(self) -> int:
        """The start or end of an utterance, as a context."""
        return 0 if self.tree else self.silence

    def as_contexts(self, phones: Sequence[int]) -> list[int]:
        """Return the phones of a word as they count in their neighbours' contexts."""
        if self.tree is None:
            return [self.silence if phone in self.fillers else phone for phone in phones]
        places = ((i == 0) + 2 * (i == len(phones) - 1) for i in range(len(phones)))
        return list(map(self.tree.symbols.item, phones, places))

    def unit(self, position: Position, phone: int, left: int, right: int) -> int:
        if self.tree is None:
            return self.units.item(position, phone, left, right)
        return self.tree.unit(self.tree.symbols.item(phone, position), left, right)

    def pause_unit(self, left: int, right: int) -> int:
        return self.tree.unit(self.pause, left, right) if self.tree else self.silence
