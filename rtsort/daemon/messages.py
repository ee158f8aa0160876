"""A model as the outputs need it. The learner does this packing, so the thread that sorts does not."""

from dataclasses import dataclass
from typing import Any

from rtsort.core.model import Model, Unit, template_span
from rtsort.daemon.merges import Merge
from rtsort.storage.model_file import model_bytes
from rtsort.wire.publisher import PackedFields, packed_fields


def unit_summary(model: Model, unit: Unit, gain: float) -> dict[str, Any]:
    return {
        "id": unit.id,
        "name": unit.name,
        "muted": unit.muted,
        "channel": model.channel(unit),
        "position_um": model.position_um(unit),
        "amplitude": unit.peak * gain,
        "rate_hz": unit.rate_hz,
        "quality": vars(unit.quality),
    }


@dataclass(frozen=True)
class Rendered:
    units_fields: PackedFields
    """The model's part of the `units` message."""
    model_file: bytes
    summaries: list[dict[str, Any]]
    shift_um: float | None
    merges: list[Merge]


@dataclass(frozen=True)
class Renderer:
    gain: float
    """Microvolts per unit of the input, or 1."""

    def __call__(self, model: Model) -> Rendered:
        summaries = [unit_summary(model, unit, self.gain) for unit in model.units]
        units = []
        for summary, unit in zip(summaries, model.units, strict=True):
            n_core_sites = len(model.probe.core[unit.sites[0]])
            waveform = {
                "sites": model.probe.channels[unit.sites[:n_core_sites]].tolist(),
                "template": (unit.template[:n_core_sites] * self.gain).tolist(),
            }
            units.append(summary | waveform)
        merges = []
        for unit in model.templates:
            if unit.merged_into is not None:
                merges.append(Merge(unit.id, unit.merged_into, unit.name))
        fields = {
            "units": units,
            "merged": [[merge.unit, merge.into] for merge in merges],
            "band_hz": list(model.band_hz),
            "template_peak_index": template_span(model.rate_hz)[0],
            "probe": {
                "name": model.probe.name,
                "channels": model.probe.channels.tolist(),
                "positions_um": model.probe.positions_um.tolist(),
                "shanks": model.probe.shanks.tolist(),
                "noise": (model.noise.sigma * self.gain).tolist(),
                "faults": model.noise.faults,
            },
        }
        units_fields = packed_fields(fields, single_precision=True)
        return Rendered(units_fields, model_bytes(model), summaries, model.shift_um, merges)
