"""Array code shared by the methods."""
