"""Mechanisms, written as equations. Start at `base`; the other files hold the built-in kinds."""
