"""Compares versions of rtsort on many small random recordings, neuron by neuron."""
