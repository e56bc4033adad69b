"""Following the electrode while the loop runs, and checking a run that did not."""
