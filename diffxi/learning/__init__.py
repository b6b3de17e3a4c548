"""Learning ξ: settings, objectives, the descent and model selection. It writes no files."""
