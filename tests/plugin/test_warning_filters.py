"""Inside ACQ4, this package's warnings fail a test and the host's do not."""

import warnings

import pytest

import acq4_aec as aec


def test_only_our_warnings_are_errors(manager):
    with pytest.raises(aec.AECWarning):
        warnings.warn("ours", aec.AECWarning, stacklevel=1)
    with pytest.raises(RuntimeWarning):
        warnings.warn_explicit("ours", RuntimeWarning, "_fit.py", 1, "acq4_aec.electrode._fit.fit")
    warnings.warn_explicit("the host's", RuntimeWarning, "Manager.py", 1, "acq4.Manager")
