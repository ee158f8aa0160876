"""From another sorter's clusters to a model. `import_clusters` names the steps, which follow in order."""

import dataclasses
import logging
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtsort.core.arrays import Float64Array
from rtsort.core.errors import RtsortError
from rtsort.core.model import Model, Unit
from rtsort.core.probe import Probe
from rtsort.core.settings import Settings
from rtsort.learning.edits import LONGEST_NAME
from rtsort.learning.spikes.space import Space
from rtsort.learning.units import quality
from rtsort.learning.units.publication import BACKGROUND_DISTANCE
from rtsort.learning.units.track import Track, n_stored_spikes
from rtsort.learning.units.upkeep import FEWEST_PLACES, PLACES_PER_CHANNEL
from rtsort.sorting.offline import Blocks
from rtsort.sorting.pipeline import Pipeline
from rtsort.tools.importing.clusters import GOOD, NOISE, Clusters
from rtsort.tools.importing.excerpt import Excerpt, copy_excerpt
from rtsort.tools.importing.means import FEWEST_SPIKES, MOST_OFFSET_MS, Group, find_means, without_duplicates
from rtsort.tools.importing.shapes import cut_spikes, split_by_shape
from rtsort.tools.importing.trial import TRIAL_S, Agreement, compare, run_trial

logger = logging.getLogger(__name__)

NOISE_S = 10.0
"""The learner needs this long to find the neighbours of each channel and any hum."""
LEAST_WAVEFORM_SHARE = 0.5
"""In the recording that was sorted, nearly every cluster has a waveform. In another, hardly any has."""
MOST_ERROR_SHARE = 0.5
"""A further shape of a cluster must find most of the spikes that it was made of, and most of what it finds must be the
cluster's. If not, those spikes had strayed into the cluster, and it would bring more of their neuron's with it."""


@dataclass(frozen=True)
class ClusterReport:
    """What has become of a cluster."""

    id: int
    group: str
    name: str
    n_spikes: int
    """In the part of the recording that was measured."""
    channel: int | None = None
    snr_peak: float | None = None
    n_templates: int = 0
    agreement: Agreement | None = None
    left_out: str = ""
    """Why it has no template, or the empty string."""


@dataclass(frozen=True)
class Imported:
    model: Model
    clusters: list[ClusterReport]
    measured_s: float
    trial_s: float


class _Shape(NamedTuple):
    """One template of a cluster."""

    cluster: int
    track: Track
    measured: Float64Array
    """The spikes that it was made of, as the other sorter timed them."""
    offset: float
    """Samples from the other sorter's time for a spike to rtsort's."""
    rate_hz: float


def import_clusters(
    clusters: Clusters,
    blocks: Blocks,
    rate_hz: float,
    n_channels: int,
    probe: Probe | None,
    channels: list[int] | None,
    settings: Settings,
    on_step: Callable[[str], None] = lambda step: None,
) -> Imported:
    """`blocks` is the recording that was sorted. The arguments that follow it are those of `Pipeline`."""
    clusters.check_rate(rate_hz)
    settings = settings.model_copy(update={"learn": True})
    pipeline = Pipeline(rate_hz, n_channels, probe=probe, channels=channels, settings=settings)
    left_out: dict[int, str] = {}
    with tempfile.TemporaryFile() as file:
        # 1. Take the end of the recording, where the neurons are most like what they will be live.
        on_step("Reading the recording")
        excerpt = copy_excerpt(clusters, blocks, rate_hz, n_channels, file)

        # 2. Learn the layout, the noise and any interference, as at the start of a run.
        on_step("Measuring the noise")
        empty_model = _learn_noise(excerpt, pipeline)

        # 3. Measure a template for each shape of each cluster, and keep those that the engine has places for.
        on_step("Measuring the templates")
        shapes, space = _measure_shapes(clusters, excerpt, empty_model, settings, left_out)
        if clusters.n_channels not in (None, n_channels):
            logger.warning(
                "%s was sorted from %d channels and the recording has %d. Its spikes were found all the same.",
                clusters.source,
                clusters.n_channels,
                n_channels,
            )
        shapes = _within_places(shapes, clusters, space, left_out)
        if all(clusters.groups.get(shape.cluster) == NOISE for shape in shapes):
            raise RtsortError(
                f"Every cluster of {clusters.source} is marked as noise, is too faint or has too few spikes, so "
                "there is no unit to import. Check its groups in Phy, and --probe and --select."
            )

        # 4. Sort with them. If a further shape takes another neuron's spikes, sort again without it.
        on_step("Trying the templates")
        model = _assemble(shapes, clusters, space)
        found = _try(model, shapes, excerpt, settings)
        own_shapes = _without_strays(shapes, found, excerpt)
        if len(own_shapes) < len(shapes):
            shapes = own_shapes
            model = _assemble(shapes, clusters, space)
            found = _try(model, shapes, excerpt, settings)

    # 5. Rate each unit by how well that has reproduced its cluster.
    agreements = {}
    for cluster in {shape.cluster for shape in shapes}:
        own = [samples for shape, samples in zip(shapes, found, strict=True) if shape.cluster == cluster]
        agreements[cluster] = compare(np.concatenate(own), excerpt.trains[cluster], excerpt)
    rated = [_rated(unit, agreements[shape.cluster]) for unit, shape in zip(model.templates, shapes, strict=True)]
    model = dataclasses.replace(model, templates=tuple(rated))
    measured_s = excerpt.n_samples / rate_hz
    reports = _reports(clusters, excerpt, model, agreements, left_out)
    return Imported(model, reports, measured_s, min(measured_s, TRIAL_S))


def _learn_noise(excerpt: Excerpt, pipeline: Pipeline) -> Model:
    """A model without templates."""
    for _, block in excerpt.blocks(excerpt.start_of_last(NOISE_S)):
        pipeline.process(block)
    pipeline.learn_now()
    pipeline.close()
    if pipeline.model is None:
        raise RtsortError("Every channel is flat where the sorting ends. Give the recording that was sorted.")
    return dataclasses.replace(pipeline.model, templates=())


def _rank(cluster: int, clusters: Clusters) -> tuple[bool, bool]:
    """Lower for the clusters that the user cares more about."""
    group = clusters.groups.get(cluster)
    return group == NOISE, group != GOOD


def _measure_shapes(
    clusters: Clusters, excerpt: Excerpt, empty_model: Model, settings: Settings, left_out: dict[int, str]
) -> tuple[list[_Shape], Space]:
    """A cluster's commonest shape comes before its others. Those without any are added to `left_out`."""
    space = Space(empty_model.probe, empty_model.noise, empty_model.rate_hz, empty_model.band_hz)
    measured_s = excerpt.n_samples / excerpt.rate_hz
    n_latest = n_stored_spikes(space)
    groups = []
    for cluster, train in excerpt.trains.items():
        if len(train) >= FEWEST_SPIKES:
            groups.append(Group(cluster, train, train[-n_latest:]))
        else:
            left_out[cluster] = f"fewer than {FEWEST_SPIKES} spikes in the last {measured_s:.0f} s"
    groups.sort(key=lambda group: (_rank(group.cluster, clusters), -len(group.train)))

    means = find_means(groups, excerpt.conditioned(empty_model, settings), space)
    _check_waveforms(groups, {mean.group.cluster for mean in means}, clusters, excerpt.n_channels)
    means, duplicates = without_duplicates(means, space)
    left_out |= {cluster: f"repeats the spikes of cluster {other}" for cluster, other in duplicates.items()}
    snippets, space = cut_spikes(means, excerpt.conditioned(empty_model, settings), excerpt.n_samples, space)

    # The shapes of a merged cluster can peak on other sites and at other times, so each is located afresh.
    parts = [part for mean, spikes in snippets.items() for part in split_by_shape(mean.group, spikes, space)]
    if len(parts) > len(snippets):
        means = find_means(parts, excerpt.conditioned(empty_model, settings), space)
        snippets, space = cut_spikes(means, excerpt.conditioned(empty_model, settings), excerpt.n_samples, space)

    shapes = []
    for mean, spikes in snippets.items():
        cluster = mean.group.cluster
        track = Track(spikes, space, settings.tracking)
        if track.white.energy < BACKGROUND_DISTANCE**2:
            left_out[cluster] = "too faint to be told from the noise"
            continue
        n_of_cluster = sum(len(other.group.measured) for other in snippets if other.group.cluster == cluster)
        rate_hz = len(excerpt.trains[cluster]) / measured_s * len(mean.group.measured) / n_of_cluster
        shapes.append(_Shape(cluster, track, mean.group.measured, mean.offset + track.total_shift, rate_hz))
    # In crowded tissue, chance gives some means a waveform. It does not outlast the rejection of outliers.
    _check_waveforms(groups, {shape.cluster for shape in shapes} | set(duplicates), clusters, excerpt.n_channels)
    for group in groups:
        left_out.setdefault(group.cluster, "no waveform on the sorted channels")
    for shape in shapes:
        left_out.pop(shape.cluster, None)
    return shapes, space


def _check_waveforms(groups: list[Group], with_waveform: set[int], clusters: Clusters, n_channels: int) -> None:
    """Refuse a sorting whose spikes are not in the recording."""
    neurons = {group.cluster for group in groups if clusters.groups.get(group.cluster) != NOISE}
    n_found = len(neurons & with_waveform)
    if n_found < LEAST_WAVEFORM_SHARE * len(neurons):
        raise RtsortError(
            f"Only {n_found} of the {len(neurons)} clusters of {clusters.source} have a waveform within "
            f"{MOST_OFFSET_MS:g} ms of their spike times, so it is a sorting of another recording, or of other "
            f"channels. {clusters.cure(n_channels)}"
        )


def _within_places(shapes: list[_Shape], clusters: Clusters, space: Space, left_out: dict[int, str]) -> list[_Shape]:
    """Whole clusters, by their group and then by how much signal they explain. The rest are added to `left_out`."""
    n_places = FEWEST_PLACES + PLACES_PER_CHANNEL * space.probe.n_channels
    by_cluster: dict[int, list[_Shape]] = {}
    for shape in shapes:
        by_cluster.setdefault(shape.cluster, []).append(shape)

    def precedence(cluster: int) -> tuple[tuple[bool, bool], float]:
        explained = sum(shape.rate_hz * shape.track.white.energy for shape in by_cluster[cluster])
        return _rank(cluster, clusters), -explained

    kept: list[_Shape] = []
    for cluster in sorted(by_cluster, key=precedence):
        if len(kept) + len(by_cluster[cluster]) <= n_places:
            kept += by_cluster[cluster]
        else:
            left_out[cluster] = f"no room: this probe has {n_places} places for templates"
    return sorted(kept, key=lambda shape: shape.cluster)


def _assemble(shapes: list[_Shape], clusters: Clusters, space: Space) -> Model:
    """A cluster's first template has its id. Its others get ids that the sorting has not used."""
    next_id = max([*clusters.ids, *clusters.groups]) + 1
    units: dict[int, Unit] = {}
    for shape in shapes:
        is_noise = clusters.groups.get(shape.cluster) == NOISE
        unit = dataclasses.replace(
            shape.track.unit(shape.rate_hz, quality.measure(shape.track, [shape.track], 0, space)),
            hidden=is_noise,
            dropped=is_noise,
            silent=is_noise,
            curated=True,
        )
        if shape.cluster in units:
            unit = dataclasses.replace(unit, id=next_id, merged_into=None if is_noise else shape.cluster)
            next_id += 1
        else:
            unit = dataclasses.replace(unit, id=shape.cluster, name=_name(shape.cluster, clusters))
        units[unit.id] = unit
    return Model(space.rate_hz, space.band_hz, space.probe, space.noise, tuple(units.values()), next_id)


def _name(cluster: int, clusters: Clusters) -> str:
    """One line, as `rtsort ctl name` would allow it."""
    name = clusters.names.get(cluster, "")
    return "".join(character if character.isprintable() else " " for character in name)[:LONGEST_NAME]


def _try(model: Model, shapes: list[_Shape], excerpt: Excerpt, settings: Settings) -> list[Float64Array]:
    """What each shape matches, timed as the other sorter would time it."""
    found = run_trial(model, excerpt, settings)
    return [samples - shape.offset for shape, samples in zip(shapes, found, strict=True)]


def _without_strays(shapes: list[_Shape], found: list[Float64Array], excerpt: Excerpt) -> list[_Shape]:
    kept: list[_Shape] = []
    for shape, samples in zip(shapes, found, strict=True):
        is_first = not kept or kept[-1].cluster != shape.cluster
        missed_share = compare(samples, shape.measured, excerpt).missed_share
        foreign_share = compare(samples, excerpt.trains[shape.cluster], excerpt).extra_share
        if is_first or max(missed_share, foreign_share) <= MOST_ERROR_SHARE:
            kept.append(shape)
    return kept


def _rated(unit: Unit, agreement: Agreement) -> Unit:
    """The error rates stand until the unit has fired live. It is provisional until then."""
    if not agreement.n_ours:
        return unit
    rates = dataclasses.replace(unit.quality, miss_rate=agreement.missed_share, false_rate=agreement.extra_share)
    return dataclasses.replace(unit, quality=rates)


def _reports(
    clusters: Clusters, excerpt: Excerpt, model: Model, agreements: dict[int, Agreement], left_out: dict[int, str]
) -> list[ClusterReport]:
    units = {unit.id: unit for unit in model.templates}
    reports = []
    for cluster, train in excerpt.trains.items():
        report = ClusterReport(cluster, clusters.groups.get(cluster, ""), _name(cluster, clusters), len(train))
        if cluster in units:
            report = dataclasses.replace(
                report,
                channel=model.channel(units[cluster]),
                snr_peak=units[cluster].quality.snr_peak,
                n_templates=1 + sum(unit.merged_into == cluster for unit in model.templates),
                agreement=agreements[cluster],
            )
        else:
            report = dataclasses.replace(report, left_out=left_out[cluster])
        reports.append(report)
    return reports
