"""The compiled step of the dynamic clamp. Start at `step`; `engine` owns its memory."""
