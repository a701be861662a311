"""The errors that a user can mend. The command prints them without a traceback and exits 2."""


class FracboxError(Exception):
    """Bad input. The message names the file, the place and the mend."""


class SiteError(FracboxError):
    """A site file or one of its tables cannot be used."""


class RecordError(FracboxError):
    """A recording cannot be read, or does not fit the site."""


class ModelError(FracboxError):
    """A model bundle is damaged or unfit, or its back end is unavailable."""


class StateError(FracboxError):
    """A state or output folder cannot be used."""


class LinkError(FracboxError):
    """A serial port or broker address cannot be used."""
