"""Files in, one clean form out."""
