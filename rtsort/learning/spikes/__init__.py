"""Spikes as snippets, points and trains, and how they look when their neuron moves."""
