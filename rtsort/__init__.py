"""Real-time spike sorting. The names in `__all__` are the public API; every submodule is internal.

Names load on first use, so a program that only subscribes never imports numba or scipy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtsort.core.version import __version__ as __version__

if TYPE_CHECKING:
    from rtsort.client.asynchronous import AsyncSubscription, subscribe_async
    from rtsort.client.bins import Bin, count_spikes
    from rtsort.client.control import Control
    from rtsort.client.subscription import MessagesLost, Spike, Subscription, subscribe
    from rtsort.core.errors import RtsortError
    from rtsort.core.model import Model
    from rtsort.core.probe import Probe
    from rtsort.core.records import Event, Spikes
    from rtsort.core.settings import Settings
    from rtsort.probe.files import load_probe
    from rtsort.sorting.offline import SortResult, sort
    from rtsort.sorting.sorter import Sorter
    from rtsort.sorting.spikeinterface_bridge import sort_spikeinterface
    from rtsort.storage.model_file import load_model, save_model
    from rtsort.tools.archive.dispatch import sort_many
    from rtsort.tools.importing.spikeinterface_sorting import import_spikeinterface

__all__ = [
    "AsyncSubscription",
    "Bin",
    "Control",
    "Event",
    "MessagesLost",
    "Model",
    "Probe",
    "RtsortError",
    "Settings",
    "SortResult",
    "Sorter",
    "Spike",
    "Spikes",
    "Subscription",
    "count_spikes",
    "import_spikeinterface",
    "load_model",
    "load_probe",
    "save_model",
    "sort",
    "sort_many",
    "sort_spikeinterface",
    "subscribe",
    "subscribe_async",
]

_HOMES = {
    "tools.archive.dispatch": ("sort_many",),
    "tools.importing.spikeinterface_sorting": ("import_spikeinterface",),
    "client.asynchronous": ("AsyncSubscription", "subscribe_async"),
    "client.bins": ("Bin", "count_spikes"),
    "client.control": ("Control",),
    "client.subscription": ("MessagesLost", "Spike", "Subscription", "subscribe"),
    "core.errors": ("RtsortError",),
    "core.model": ("Model",),
    "storage.model_file": ("load_model", "save_model"),
    "sorting.offline": ("SortResult", "sort"),
    "probe.files": ("load_probe",),
    "core.probe": ("Probe",),
    "core.records": ("Event", "Spikes"),
    "core.settings": ("Settings",),
    "sorting.sorter": ("Sorter",),
    "sorting.spikeinterface_bridge": ("sort_spikeinterface",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"rtsort.{module}"), name)
    raise AttributeError(f"module 'rtsort' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
