"""The climatology as lazy parameters and fields."""
