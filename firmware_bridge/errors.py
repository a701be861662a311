"""The errors that a user can fix. The command prints them without a traceback and exits 2."""

from importlib.util import find_spec


class FracboxError(Exception):
    """Bad input. The message names the file, the place and the fix."""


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


def need_extra(extra: str, *modules: str, purpose: str = "this") -> None:
    """Raises FracboxError, naming the extra, if any of its modules is absent."""
    if missing := [module for module in modules if find_spec(module) is None]:
        raise FracboxError(
            f"{purpose} needs {' and '.join(missing)}; install the extra `{extra}`: pip install '.[{extra}]' in"
            " fracbox's folder"
        )
