"""The one error that the command line shows without a traceback."""


class InputError(Exception):
    """Something that the user can fix. The message names the cause and the fix."""
