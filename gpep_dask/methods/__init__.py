"""The methods: labelled inputs in, lazy datasets out."""
