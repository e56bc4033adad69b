"""Users' own equations in the calibration-free fit."""

import json
import pickle

import numpy as np
import pytest

import acq4_aec as aec
from acq4_aec.rigs import Electrode, VirtualRig
from tests.electrode.circuits import Circuit, coloured

PAIR = """
    dV/dt = Re * (I - Ie) / tau_e
    dVm/dt = (rest - Vm + Rm * Ie) / tau_m
    Ie = (V - Vm) / Re
"""
ROUGH = {"Re": 20e6, "tau_e": 1e-3, "Rm": 200e6, "tau_m": 0.005, "rest": -0.07}


@pytest.mark.slow
def test_the_papers_equations_recover_the_circuit():
    circuit = Circuit(delay=5e-5)
    rec = circuit.record(coloured(1.0, sd=3e-10))
    fit = aec.fit_electrode(rec, model=aec.CircuitModel(PAIR, fixed=["rest"], **ROUGH))
    found = {name: values[0] for name, values in fit.parameters.items()}
    truth = {"Re": 70e6, "tau_e": 2e-4, "Rm": 50e6, "tau_m": 0.0165, "rest": -0.07}
    assert found == pytest.approx(truth, rel=0.02)
    assert fit.electrode_resistance[0] == pytest.approx(found["Re"], rel=1e-6)
    assert fit.membrane_tau[0] == pytest.approx(0.0165, rel=0.03)
    assert circuit.trace_error(fit.calibration()) < 0.02
    result = pickle.loads(pickle.dumps(fit)).compensate()
    assert np.std(result.voltage - circuit.respond(rec.current, rec.dt)[1]) < 1.2e-4
    assert json.loads(json.dumps(dict(result.provenance)))["compensation"]["settings"]["model"] == {
        "equations": PAIR,
        "fixed": ["rest"],
        "parameters": ROUGH,
    }


@pytest.mark.slow
def test_a_nonlinear_electrode_is_fitted_and_taken_out():
    electrode = Electrode(nonlinearity=20e15, nonlinearity_tau=5e-3)
    sweep = VirtualRig(electrode=electrode, seed=0).simulate(coloured(1.0, sd=4e-10), 1e-4)
    model = aec.CircuitModel(
        """
        dV/dt = (I - Ie) / Cp
        dVm/dt = (-70 * mV - Vm + Rm * Ie) / tau_m
        dmean/dt = (Ie - mean) / (5 * ms)
        Ie = (V - Vm) / (Re + slope * mean)
        """,
        Re=50e6,
        Cp=2e-12,
        Rm=100e6,
        tau_m=0.01,
        slope=5e15,
    )
    fit = aec.fit_electrode(sweep.recording, model=model)
    assert fit.parameters["slope"][0] == pytest.approx(20e15, rel=0.03)
    errors = [
        np.std(each.compensate().voltage - sweep.filtered_membrane)
        for each in (fit, aec.fit_electrode(sweep.recording))
    ]
    assert errors[0] < 2e-4 < errors[1] / 5


@pytest.mark.parametrize(
    ("equations", "parameters", "cause"),
    [
        (PAIR.replace("Ie) / tau_e", "Ie) / taue"), ROUGH, "line 2.*'taue' is unknown"),
        (PAIR.replace("Vm", "U"), ROUGH, "do not define Vm"),
        (PAIR + "when V > 0: Vm = rest", ROUGH, "no events"),
        (PAIR + "I = 0", ROUGH, "I is given"),
        (PAIR, {**ROUGH, "fixed": ["Rest"]}, "Did you mean 'rest'"),
        (PAIR, {**ROUGH, "Re": np.nan}, "finite"),
        ("V = R * I; Vm = 0", {"R": 1e6}, "0 states"),
    ],
)
def test_bad_equations(equations, parameters, cause):
    with pytest.raises(aec.AECError, match=cause):
        aec.CircuitModel(equations, **parameters)


@pytest.mark.slow
def test_equations_that_blow_up_give_no_number():
    model = aec.CircuitModel("dVm/dt = log(Vm) / tau; V = Vm + R * I", tau=0.01, R=1e7)
    with pytest.raises(aec.CalibrationError, match="no finite voltage"):
        aec.fit_electrode(Circuit().record(coloured(0.3)), model=model)
