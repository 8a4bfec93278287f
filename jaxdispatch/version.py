"""The version of the source that is imported, which an installation's own record may lag behind."""

__version__ = "0.2.0"
