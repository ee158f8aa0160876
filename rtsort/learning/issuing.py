"""Makes models from the tracks, and remembers each for as long as the engine may still be using it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rtsort.core.arrays import FloatArray
from rtsort.core.model import SURE_IDENTITY, Model, Noise, Quality
from rtsort.core.settings import Settings
from rtsort.engine.compiled import Compiled, compile_model
from rtsort.engine.filters.bank import Bank
from rtsort.learning.matching.matches import IssuedModel
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import quality
from rtsort.learning.units.track import Track
from rtsort.learning.units.upkeep import UnitSet

MODELS_KEPT = 4
"""The engine's spikes can be learned from if one of this many latest models found them."""
IDENTITY_CHANGE = 0.02
"""A model that holds still is issued again when a unit's identity has changed by this much."""


def _overlap(tracks: Sequence[Track], space: Space) -> FloatArray:
    """(n_tracks, n_tracks): the cosines of their footprints."""
    footprints = np.array([track.white.footprint for track in tracks]).reshape(-1, space.probe.n_channels)
    return footprints @ footprints.T


class Issuer:
    def __init__(self, units: UnitSet, qualities: Sequence[Quality], serial: int) -> None:
        """`qualities` has one entry for each track."""
        self.serial = serial
        """Of the latest model, or of the one that is being prepared."""
        self.issued: dict[int, IssuedModel] = {}
        """By serial."""
        self._units = units
        self._qualities = dict(zip(units.tracks, qualities, strict=True))

    def judge_afresh(self, track: Track) -> None:
        self._qualities.pop(track, None)

    def build(
        self, now: int, space: Space, noise: Noise, shift_um: float | None, settings: Settings
    ) -> tuple[Compiled, IssuedModel]:
        """A model of all tracks as they are now. It is not kept."""
        tracks = list(self._units.tracks)
        rates_hz = [track.rate_hz(now, space) for track in tracks]
        overlap = _overlap(tracks, space)
        self._qualities = quality.assess(tracks, self._qualities, overlap, rates_hz, self.serial, space)
        units = tuple(track.unit(rate, self._qualities[track]) for track, rate in zip(tracks, rates_hz, strict=True))
        model = Model(space.rate_hz, space.band_hz, space.probe, noise, units, self._units.next_id, shift_um)
        compiled = compile_model(model, settings)
        return compiled, self._as_issued(model, compiled.bank, tracks, overlap)

    def keep(self, issued: IssuedModel) -> None:
        self.issued[self.serial] = issued
        self.issued = dict(list(self.issued.items())[-MODELS_KEPT:])

    def remember(self, model: Model, bank: Bank, space: Space) -> None:
        """Let the engine's spikes be used with a model that was not built here, if its templates are all known."""
        by_id = {track.id: track for track in self._units.tracks}
        if model.templates and all(unit.id in by_id for unit in model.templates):
            tracks = [by_id[unit.id] for unit in model.templates]
            self.keep(self._as_issued(model, bank, tracks, _overlap(tracks, space)))

    def as_checked(self, model: Model, is_outdated: bool, now: int, space: Space) -> Model:
        """`model`, with each unit as sure as it is known to be now. The same object if nothing has changed."""
        tracks = {track.id: track for track in self._units.tracks}
        if model.templates and not tracks:
            return dataclasses.replace(model, templates=())
        units = []
        for unit in model.templates:
            track = tracks.get(unit.id)
            identity = 0.0 if is_outdated else track.identity if track else unit.quality.identity
            if abs(identity - unit.quality.identity) > IDENTITY_CHANGE or (identity == 1 != unit.quality.identity):
                judged = quality.measure(track, self._units.tracks, now, space) if track else unit.quality
                if identity < SURE_IDENTITY and judged.verdict == "good":
                    judged = dataclasses.replace(judged, verdict="multi-unit", provisional=True)
                unit = dataclasses.replace(unit, quality=dataclasses.replace(judged, identity=identity))
            units.append(unit)
        is_same = all(unit is before for unit, before in zip(units, model.templates, strict=True))
        return model if is_same else dataclasses.replace(model, templates=tuple(units))

    def _as_issued(self, model: Model, bank: Bank, tracks: list[Track], overlap: FloatArray) -> IssuedModel:
        return IssuedModel(
            serial=self.serial,
            units=model.templates,
            templates=bank.templates,
            tracks=tracks,
            main_sites=np.array([unit.sites[0] for unit in model.templates], int),
            total_shifts=[track.total_shift for track in tracks],
            overlap=overlap,
            energy=np.array([track.white.energy for track in tracks]),
        )
