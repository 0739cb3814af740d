"""Local kriging that tunes and calibrates itself on leave-one-out predictions."""
