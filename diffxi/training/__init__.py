"""Objectives, trials and the descent through the layer. It writes no files."""
