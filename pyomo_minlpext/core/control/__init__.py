"""What every part of a solve shares: its settings, its limits, the incumbent and the debug solution."""
