"""The command line program ``minlpext``."""
