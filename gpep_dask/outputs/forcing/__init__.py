"""Files that hydrological models and their preprocessors read as they are."""
