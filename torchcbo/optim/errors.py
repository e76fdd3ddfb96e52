"""The errors that end a run."""


class SearchError(RuntimeError):
    """The run can't go on. The optimizer is as it was before the step."""


class AllFailedError(SearchError):
    """No energy of a swarm is usable."""


class DivergenceError(SearchError):
    """The swarm is running off to infinity."""
