"""What each figure means, in a sentence or two. The monitor and the report show these on hover."""

PROVISIONAL = (
    "A provisional unit has not been judged yet. Either the learner has seen too few of its spikes since the unit was "
    "last formed, split, merged or moved, or it is not yet sure to be the neuron that had its id before a model was "
    "loaded or the tissue jumped. The unit's total number of spikes does not decide this."
)
VERDICTS = {
    "good": "A good unit is estimated to have few missed and few false spikes.",
    "provisional": PROVISIONAL,
    "multi-unit": "A multi-unit is estimated to miss many spikes or to hold those of other neurons.",
    "artefact": "An artefact is locked to the mains, or does not have the shape of a spike.",
    "retired": "A retired unit was no longer in use at the end of the run. Its earlier spikes keep its id.",
    "untrusted": "The model does not explain the signal on this unit's sites, so do not rely on its spikes now.",
    "missing": "This unit has not been found again, so do not rely on the spikes that carry its id.",
    "muted": "A muted unit is sorted and stored, but its spikes are not published.",
    "new": "This is a good unit that is not among the earlier ones.",
}
"""In the order in which a list is sorted by verdict."""
FIGURES = {
    "verdict": "How far the unit can be trusted. Point at a unit's verdict for its meaning.",
    "identity": "The probability that the unit is the neuron that had its id before a model was loaded, or a jump.",
    "channel": "The channel on which the unit's spike is largest, counted from 0.",
    "depth": "The unit's position along the probe, in µm: the y of the probe's map, which rises away from the tip.",
    "spikes": "The number of spikes that carry the unit's id, after every merge.",
    "rate": "The unit's spikes per second, over the whole run.",
    "snr_peak": "The signal-to-noise ratio: the template's peak in standard deviations (SD) of the noise.",
    "snr_whole": "The size of the whole waveform over the noise: as it is (energy), and after whitening (Mahalanobis).",
    "refractory_violations": "The share of intervals under 2 ms. One neuron cannot fire that fast, so it should be 0.",
    "separation": "The distance to the most similar unit's template, in standard deviations (SD) of the noise.",
    "miss_rate": "The estimated share of the neuron's spikes that do not get this unit's id.",
    "false_rate": "The estimated share of this unit's spikes that are not its neuron's.",
    "waveform": "The template is the mean band-passed spike, which the sorter matches. The unfiltered shape is "
    "estimated from it by undoing the band-pass. Judge a cell's type by the unfiltered shape.",
    "intervals": "The times between the unit's successive spikes. A single neuron has none under 2 ms.",
    "peaks": "The size of the unit's band-passed spikes over time. A slow change is drift, and a step is a jump.",
    "shift": "How far the tissue has moved up the probe since learning began.",
    "extra_spikes": "Spikes per trial in the response, above or below the rate before the markers.",
    "latency": "The median time from the marker to the first spike of the response, in ms.",
    "jitter": "The standard deviation of the time of the first spike, in ms.",
    "reliability": "The share of trials with a spike in the response.",
    "p": "The chance of so clear a response in a unit that has none.",
    "evoked": "The mean band-passed waveforms of evoked and of spontaneous spikes. If their correlation r is near 1, "
    "the evoked spikes are the unit's own and no artefact of the stimulus.",
}
