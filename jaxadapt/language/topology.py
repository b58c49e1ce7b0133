"""Which states model each phone in each context."""

import dataclasses
import enum
import functools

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
class Topology:
    """The phones of a model, and a left-to-right HMM (a unit) for each one in context.

    Attributes:
        phones: The phones' names. Unit `i` is phone `i` with no context.
        fillers: The phones that are silence or noise. As a context, each counts as silence.
        silence: The number of the silence phone.
        contexts: Position, phone, left and right neighbour of each further unit.
        states: The model states of each unit.
        matrices: Which transition matrix each unit has.
        transitions: Probabilities from each state of a unit to each state; the last column leaves.
    """

    phones: tuple[str, ...]
    fillers: frozenset[int]
    silence: int
    contexts: Int[np.ndarray, "triphones 4"]
    states: Int[np.ndarray, "units length"]
    matrices: Int[np.ndarray, " units"]
    transitions: Float[np.ndarray, "matrices length length+1"]

    def __post_init__(self) -> None:
        if len(self.phones) > MAX_PHONES:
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
    def fewest_frames(self) -> int:
        """The length of the shortest way through a phone."""
        steps = [0]
        for target in range(1, self.allowed.shape[1]):
            steps.append(1 + min(steps[i] for i in range(target) if self.allowed[i, target]))
        return steps[-1]

    @functools.cached_property
    def unit_phones(self) -> Int[np.ndarray, " units"]:
        return np.concatenate([np.arange(len(self.phones)), self.contexts[:, 1]])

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

    def context(self, phone: int) -> int:
        """What `phone` looks like to its neighbours."""
        return self.silence if phone in self.fillers else phone
