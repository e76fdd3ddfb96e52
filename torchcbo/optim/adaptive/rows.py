"""Which rows of a swarm do what."""

import functools

# A smaller swarm does without a spare particle, to keep its pairs.
_SPARE_FROM = 6


class Rows:
    """Consecutive runs of rows, by name.

    >>> rows = Rows(plus=2, minus=2, centre=1)
    >>> len(rows), rows["minus"], rows.count("centre")
    (5, slice(2, 4, None), 1)
    """

    def __init__(self, **counts: int) -> None:
        self.counts, self._slices, self._length = counts, {}, 0
        for name, count in counts.items():
            self._slices[name] = slice(self._length, self._length + count)
            self._length += count

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def count(self, name: str) -> int:
        return self.counts[name]


# Every step asks for its rows several times, and they never change.
rows_of = functools.lru_cache(maxsize=256)(Rows)


@functools.cache
def mirrored_rows(particles: int, pairs: int | None = None) -> Rows:
    """Pairs at `centre + offsets` and `centre - offsets`, the centre, and perhaps a spare.

    By default there are as many pairs as fit. Rows left over repeat the centre.

    >>> [mirrored_rows(n).count("plus") for n in (2, 5, 26, 27)]
    [1, 2, 12, 12]
    """
    if pairs is None:
        pairs = max(1, (particles - 1) // 2) if particles < _SPARE_FROM else (particles - 2) // 2
    left = particles - 2 * pairs
    spare = int(left > 1)
    return Rows(plus=pairs, minus=pairs, centre=left - spare, spare=spare)
