"""Colours that figures and panels share. It imports neither matplotlib nor Qt."""

# From the Okabe-Ito palette, which stays distinct with colour blindness.
COLOURS = {
    "raw": "#999999",
    "bridge": "#E69F00",
    "aec": "#0072B2",
    "truth": "#000000",
    "current": "#009E73",
    "full": "#444444",
    "membrane": "#CC79A7",
    "info": "#444444",
    "warning": "#B35900",
    "error": "#C00000",
}
