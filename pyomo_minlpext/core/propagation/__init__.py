"""Bound tightening: from rows, from probing binaries, and from an LP's duals."""
