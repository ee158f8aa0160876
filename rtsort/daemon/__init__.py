"""Joins a source, the pipeline and the outputs."""
