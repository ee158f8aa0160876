"""Whitening and FIR filtering, and the templates and signal that both forms of Deconfusion read."""
