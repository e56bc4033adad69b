"""One reader for each foreign format. `io._registry` lists them; `npy` is the simplest."""
