"""What every part of a solve answers to: its settings, its budget, the gate and the incumbent."""
