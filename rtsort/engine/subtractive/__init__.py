"""Subtractive Deconfusion, the default: fit the spikes that explain the signal, and subtract them."""
