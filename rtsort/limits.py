"""What rtsort accepts, and the checks that say so. The upper limits lie well above real use."""

from typing import TYPE_CHECKING

from rtsort.errors import RtsortError

if TYPE_CHECKING:
    from rtsort.model import Model
    from rtsort.probe.geometry import Probe

MOST_CHANNELS = 2048
LOWEST_RATE_HZ, HIGHEST_RATE_HZ = 7500.0, 200_000.0
LARGEST_TEXT_BYTES = 4_000_000
"""For config, probe and wiring files."""
ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
"""Read when numpy loads. The matrices are small, and idle BLAS threads would spin on the rig's other cores."""
RATE_TOLERANCE = 1e-6
"""Forgives a rate that passed through single precision, but not one rounded to whole hertz."""


def check_rate(rate_hz: float) -> None:
    if not rate_hz >= LOWEST_RATE_HZ:
        raise RtsortError(
            f"A rate of {rate_hz:.10g} Hz is too slow for spikes, which need at least {LOWEST_RATE_HZ:g} Hz. "
            "Use the wideband or spike-band signal, not the field potential, and give rates in Hz."
        )
    if rate_hz > HIGHEST_RATE_HZ:
        raise RtsortError(
            f"The rate is {rate_hz:.10g} Hz, and the limit is {HIGHEST_RATE_HZ:g}. Check it, or decimate."
        )


def check_channels(n_channels: int) -> None:
    if not 1 <= n_channels <= MOST_CHANNELS:
        raise RtsortError(
            f"rtsort takes 1 to {MOST_CHANNELS} channels, not {n_channels}. "
            "Check the count, and that samples run down the rows."
        )


def check_kind(name: str, value: object, kind: type, maker: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise RtsortError(f"{name} is a {type(value).__name__}, but it should be a {kind.__name__}. Use {maker}.")


def check_model_fits(
    model: "Model", rate_hz: float, probe: "Probe", is_given: bool, band_hz: tuple[float, float]
) -> None:
    """`is_given`: the probe is the user's, not a default."""
    cure = "To learn a new one, leave the model out, or give --runs a new folder."
    if abs(model.rate_hz / rate_hz - 1) > RATE_TOLERANCE:
        raise RtsortError(
            f"The model was made at {model.rate_hz:.10g} Hz but the signal is at {rate_hz:.10g} Hz. {cure}"
        )
    if model.probe.channels.tolist() != probe.channels.tolist():
        theirs, ours = (f"{p.n_channels} channels ({p.channels[0]} to {p.channels[-1]})" for p in (model.probe, probe))
        raise RtsortError(f"The model is for {theirs} but the signal has {ours}. Check --probe and --select. {cure}")
    if is_given and not model.probe.same_sites(probe):
        raise RtsortError(f"The model was made for another probe or wiring ({model.probe.name}). {cure}")
    if any(abs(made / wanted - 1) > RATE_TOLERANCE for made, wanted in zip(model.band_hz, band_hz, strict=True)):
        theirs, ours = (f"{low:g} to {high:g} Hz" for low, high in (model.band_hz, band_hz))
        raise RtsortError(
            f"The model was made with a pass band of {theirs}, not {ours}. "
            f"Set high_pass_hz and low_pass_hz to match. {cure}"
        )
