"""The failures that every package reports to a user without a traceback."""


class HilError(Exception):
    """Something went wrong that a user can act on. The message says what, and what to do."""


class InputError(HilError, ValueError):
    """A file, key or argument is wrong. The message names it, and the cause."""
