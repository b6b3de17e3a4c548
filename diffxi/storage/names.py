"""The names within a run's folder. It imports nothing, so that the command line can."""

MANIFEST, CONFIG_NAME = "run.json", "config.toml"
REPORT = "report.html"  # written last, so it marks a finished run
SUCCESSOR = ".successor"  # the folder in which a run is built, while the one that it replaces stays
