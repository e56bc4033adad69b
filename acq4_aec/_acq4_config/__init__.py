"""Reading ACQ4's config files and proposing edits, without ACQ4. Start at `parser`."""
