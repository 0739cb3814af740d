"""What values mean: units, time steps, flags and repairs. Cases and Python calls both pass through here."""
