"""Counter-based random numbers: a draw depends on what it is for, never on which thread asks first."""

import hashlib

import numpy as np

from dynkde_core._native.jit import compiled, inlined

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIX = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIX = np.uint64(0x94D049BB133111EB)
_MULTIPLIER = np.uint64(6364136223846793005)  # Knuth's


class RandomStream:
    """Hands out the salts of one model, one for each random step. Its state is a count."""

    def __init__(self, seed: int, used: int = 0) -> None:
        self.seed = seed
        self.used = used

    def salt(self) -> int:
        """Return a fresh 62-bit number."""
        self.used += 1
        digest = hashlib.blake2b(f"{self.seed} {self.used}".encode(), digest_size=8).digest()
        return int.from_bytes(digest, "little") >> 2

    def fork(self) -> "RandomStream":
        """Return another stream, and leave this one where it is."""
        return RandomStream(RandomStream(self.seed, self.used).salt())

    def chance(self, probability: float) -> bool:
        return self.salt() < probability * 2**62


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
    return bits ^ (bits >> np.uint64(31))


@inlined
def scramble(bits: np.uint64, count: int) -> np.uint64:
    """Return 64 bits that look random, and are fixed by the two arguments."""
    return _mix(bits + np.uint64(count) * _GOLDEN)


@inlined
def step(bits: np.uint64) -> np.uint64:
    """Return the next state of a congruential generator. It is quick, but only its high bits look random."""
    return bits * _MULTIPLIER + _GOLDEN


@inlined
def uniform(salt: int, subject: int, draw: int) -> float:
    """Return a number in (0, 1) that is fixed by the three arguments."""
    bits = scramble(scramble(np.uint64(salt), subject), draw)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


def lottery(seed: int, ids: np.ndarray) -> np.ndarray:
    """Return a number in (0, 1) for each id, which is always the same for that id."""
    tickets = np.empty(len(ids))
    _draw_tickets(RandomStream(seed, -1).salt(), ids, tickets)
    return tickets


@compiled
def _draw_tickets(salt: int, ids: np.ndarray, tickets: np.ndarray) -> None:
    for place in range(len(ids)):
        tickets[place] = uniform(salt, ids[place], 0)
