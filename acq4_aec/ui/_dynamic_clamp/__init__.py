"""The dynamic clamp's editor, settings and plots. Start at `panel`."""
