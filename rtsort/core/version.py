"""The version of rtsort."""

__version__ = "0.2.0"

ENGINE_VERSION = 3
"""Raised whenever the same signal and models may give other spikes. Runs that do not state it were made by 1."""
