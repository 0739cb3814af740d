"""Case files: their schema, translators from other tools, and each method's plan of work."""
