"""Providers' formats as data: `catalogue` holds the records, and `engine` reads by them."""
