"""Suit numpydoc's conventions to the site, which would otherwise show wrong defaults."""

import re

import griffe


def _one_by_one(found):
    """Parameters that share a line would all be given the first one's default."""
    return "".join(name + found[2] for name in found[1].split(", "))


def _parameters(found):
    entries = re.sub(r"(?m)^(\w+(?:, \w+)+)((?: : .*)?\n(?:    .*\n)*)", _one_by_one, found[0])
    # The first of a set of choices would pass for the default.
    return re.sub(r" : \{(.*?)\}", lambda each: " : " + each[1].replace(", ", " or "), entries)


class Numpydoc(griffe.Extension):
    """Rewrites each docstring as it is read. References become a Markdown list."""

    def on_instance(self, *, obj, **_):
        if docstring := obj.docstring:
            text = re.sub(r"(?m)^\.\. \[(\d+)\]", r"\1.", docstring.value + "\n")
            text = re.sub(r"(?m)^(Parameters|Attributes)\n-+\n(.+\n)+", _parameters, text)
            docstring.value = text.rstrip()
