"""The error that ends a search."""


class SearchError(RuntimeError):
    """The search can't go on: no energy is usable, or the swarm is running off to infinity.

    The optimizer is as it was before the step. `minimize` turns this into a failed result.
    """
