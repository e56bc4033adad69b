import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import acq4_aec as aec
from acq4_aec.io._readers import text_parser as _table

N = 300
RNG = np.random.default_rng(0)
MS, MV, PA = np.arange(N) / 10, RNG.normal(-70, 3, N).round(4), RNG.normal(0, 900, N).round(2)
HEAD = "Time (ms),Vm (mV),Im (pA)\n"


def body(row="{},{},{}\n", columns=(MS, MV, PA)):
    return "".join(row.format(*values) for values in zip(*columns, strict=True))


def european(text, separator=";"):
    return text.replace(",", separator).replace(".", ",")


CLEAN = HEAD + body()


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="cell.csv", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return aec.read(tmp_path / name, **options)

    return read


def assert_is_the_sweep(rec):
    assert rec.dt == pytest.approx(1e-4, rel=1e-12)
    assert_allclose(rec.voltage, MV * 1e-3, rtol=1e-12)
    assert_allclose(rec.current, PA * 1e-12, rtol=1e-12)


SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "single spaces": CLEAN.replace(",", " "),
    "comma and space": CLEAN.replace(",", ", "),
    "semicolons": european(CLEAN),
    "tabs and decimal commas": european(CLEAN, "\t"),
    "spaces and decimal commas": european(CLEAN, " "),
    "quoted decimal commas": HEAD + european(body('"{}","{}","{}"\n')).replace(";", ","),
    "thousands": HEAD.replace(",", "\t") + body("{}\t{}\t{:,.2f}\n"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "minus signs": CLEAN.replace("-", "−"),
    "titles": "Cell 3, slice 2\n2024-05-01\n10000\n\n" + CLEAN,
    "excel": "sep=,\nCell 3,,\n,,\n" + CLEAN.replace("\n", ",\n") + ",,\n",
    "blank rows": CLEAN.replace("\n", "\n \n"),
    "empty first column": "," + HEAD + body(",{},{},{}\n"),
    "remarks": HEAD.replace("\n", ",Note\n") + body("{},{},{},all fine\n"),
    "one remark": CLEAN.replace("\n0.3,", ",drug on\n0.3,"),
    "comments": "#####\n" + CLEAN.replace("\n0.3,", "\n# drug on\n0.3,"),
    "named empty column": "t (ms),Note,V (mV),I (pA)\n" + body("{},,{},{}\n"),
    "full-width brackets": CLEAN.replace("(", "（").replace(")", "）"),
    "row numbers": "," + HEAD + body("{},{},{},{}\n", (range(N), MS, MV, PA)),
    "numpy's header": "# t_ms Vm_mV I_pA\n" + body("{:.18e} {:.18e} {:.18e}\n"),
    "row of units": "Time,Voltage,Current\nms,mV,pA\n" + body(),
    "only units": "(ms),(mV),(pA)\n" + body(),
    "slashes": "t/ms,U/mV,I / pA\n" + body(),
    "words": "Zeit in msec,Spannung [millivolts],Strom (picoamps)\n" + body(),
    "misleading names": "t (ms),Vm (pA),Im (mV)\n" + body(columns=(MS, PA, MV)),
    "rate in a title": "Sampling rate: 10 kHz\nVm (mV),Im (pA)\n" + body("{},{}\n", (MV, PA)),
    "a date like a sample": "2024,3,12\n" + CLEAN,
    "a title and a date": "Cell three\n2024,3,12\n" + CLEAN,
    "footer": CLEAN + "End of data\n",
    "long footer": (CLEAN + "\n-----\nRows written: 300\n").replace(",", " "),
    "labelled rows": "a,b,c,d," + HEAD + body("w,x,y,z,{},{},{}\n") + "End\n",
    "R": '"t_ms" "v_mV" "i_pA"\n' + body('"{}" {} {} {}\n', (range(1, N + 1), MS, MV, PA)),
    "R with tabs": (HEAD + body("{},{},{},{}\n", (range(N), MS, MV, PA))).replace(",", "\t"),
    "camel case": "timeMs,voltageMv,currentPa\n" + body(),
    "longer camel case": "tMs,membranePotentialMV,injectedCurrentPicoamps\n" + body(),
    "bare SI": body(columns=(MS / 1e3, PA * 1e-12, MV / 1e3)),
    "named SI": "time,V,I\n" + body(columns=(MS / 1e3, MV / 1e3, PA * 1e-12)),
}


@pytest.mark.parametrize("kind", SAVED)
def test_text_as_people_save_it_gives_the_same_sweep(read, kind):
    assert_is_the_sweep(read(SAVED[kind]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
)
def test_encodings(read, encoding):
    text = "Température\nt (µs),Vm (mV),Im (pA)\n" + body(columns=(MS * 1e3, MV, PA))
    assert_is_the_sweep(read(text, encoding))


def test_a_long_file_is_read_in_blocks_and_a_fault_keeps_its_line_number(read, monkeypatch):
    monkeypatch.setattr(_table, "_BLOCK", 500)
    assert_is_the_sweep(read(european(CLEAN)))
    with pytest.raises(aec.AECError, match=r"Line 202 .*'#N/A'"):
        read(CLEAN.replace(f"20.0,{MV[200]}", "20.0,#N/A"))


@pytest.mark.parametrize("block", range(480, 520, 4))
def test_a_footer_is_found_wherever_the_blocks_end(read, monkeypatch, block):
    monkeypatch.setattr(_table, "_BLOCK", block)
    assert_is_the_sweep(read(CLEAN + "Exported by the acquisition program, in full\n" * 9))


def test_rounded_times_give_the_true_rate(read):
    times = np.arange(N) / 30
    assert read(HEAD + body("{:.3f},{},{}\n", (times, MV, PA))).dt == 1 / 30_000


REFUSED = {
    "not evenly spaced: sample 100": CLEAN.replace(f"10.0,{MV[100]},{PA[100]}\n", ""),
    "no known unit": "Time,Vm (mV),Im (pA)\n" + body(),
    "too large for volts": "Time (ms),Vm,Im (pA)\n" + body(),
    "no current channel": CLEAN.replace("pA", "counts"),
    "2 channels that could be the voltage": CLEAN.replace("pA", "mV"),
    "Line 2 .*'oops'": HEAD + "-0.1,oops,3\n" + body(),
    "Line 2 .*'#N/A'": HEAD + "#N/A,-70,3\n" + body(),
    "Line 2 .*'#REF!'": "Vm (mV)\n#REF!\n" + body("{}\n", [MV]),
    "Line 302 .*2 values": CLEAN + "30.0,-70",
    "Line 302 .*'oops'": CLEAN + "oops,-70,3\n",
    "Line 302 .*'NA'": CLEAN + "NA,NA,NA\n",
    "Line 2 .*'NA'": "0,-0.07,0\nNA,NA,NA\n" + body(),
    "Line 302 .*'End'": CLEAN + "End\n" + body(),
    "Line 3 .*'Time": HEAD + "0,-70,3\n" + CLEAN,
    "Line 3 .*decimal comma": european(CLEAN).replace("\n0,1;", "\n0.1;"),
    "decimals or thousands": "V (uV)\tI (pA)\n" + "-70,123\t1,200\n" * 9,
    "decimal comma or two whole": "-70,25\n-71,5\n" * 9,
    "no table of numbers": "Notes on cell 3\nIt was fine.\n",
    "cells such as '0.0 ms'": HEAD + body("{} ms,{},{}\n"),
    "cells such as '-.* mV'": HEAD + body("{},{} mV,{}\n"),
    "binary": "\0\0\0\1" * 99,
    "voltage-clamp": HEAD + body(columns=(MS, np.where(MS > 9, -20, -70), PA)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_ambiguous_or_faulty_is_named(read, cause):
    with pytest.raises(aec.AECError, match=cause):
        read(REFUSED[cause])


def test_a_given_rate_overrides_uneven_times_with_a_warning(read):
    with pytest.warns(aec.AECWarning, match="not evenly spaced"):
        assert_is_the_sweep(read(HEAD + body("{:.0f},{},{}\n"), rate=1e4))


@pytest.mark.parametrize("title", ["", "Vm\n"])
def test_one_column_with_the_current_in_a_file_or_an_array(read, tmp_path, title):
    text = title + european(body("{}\n", [MV])) + "End\n"
    np.savetxt(tmp_path / "i.txt", PA)
    options = {"dt": 1e-4, "voltage_unit": "mV"}
    assert_is_the_sweep(read(text, current=tmp_path / "i.txt", current_unit="pA", **options))
    assert_is_the_sweep(read(text, current=PA * 1e-12, **options))


def test_atf_sweeps_and_signals(read, tmp_path):
    head = (
        'ATF\t1.0\n3\t5\n"AcquisitionMode=Episodic Stimulation"\n"SweepStartTimesMS=0.000,50.000"\n'
        '"Signals="\t"Im"\t"Vm"\t"Im"\t"Vm"\n'
        '"Time (s)"\t"Trace #1 (pA)"\t"Trace #1 (mV)"\t"Trace #2 (pA)"\t"Trace #2 (mV)"\n'
    )
    text = head + body("{}\t{}\t{}\t{}\t{}\n", (MS / 1e3, PA * 2, MV + 5, PA, MV))
    rec = read(text, name="cell.atf", sweep=1)
    assert_is_the_sweep(rec)
    assert rec.provenance["voltage_channel"] == "Vm"
    assert aec.count_sweeps(tmp_path / "cell.atf") == 2


@pytest.mark.parametrize("negative", [r"(\1)", r"\1-"])
@pytest.mark.parametrize(
    "save", [str, european, lambda text: text.replace(",", " "), lambda text: european(text, "\t")]
)
def test_a_spreadsheets_negative_numbers(read, negative, save):
    assert_is_the_sweep(read(save(re.sub(r"-([\d.]+)", negative, CLEAN))))


@pytest.mark.parametrize("cells", ["(62,9)\n(63,5)\n", "62,9-\n63,5-\n"])
def test_one_column_of_such_numbers_with_decimal_commas(read, cells):
    rec = read("Vm (mV)\n" + cells, current=[0, 0], dt=1e-4)
    assert_allclose(rec.voltage, [-0.0629, -0.0635])


@pytest.mark.parametrize("unit", ["nS", "uS"])
def test_a_conductance_is_not_taken_for_the_time(read, unit):
    assert_is_the_sweep(read(f"g ({unit})," + HEAD + body("{0}1,{0},{1},{2}\n")))
