"""The first release's pickles of an `Estimator` name this class."""


class Context:
    """Holds what such a pickle had in it, until the estimator has migrated."""
