"""`tailbite decode` and `tailbite encode` on binary files and streams, and their outputs."""

import csv
import json
import os
import pty
import subprocess
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

import tailbite
from support.bodies import npy
from support.channel import to_int8, transmit, wimax_blocks
from support.servers import COMMAND, wait_until
from tailbite_service._files import source

BITS, _LLRS = transmit(np.random.default_rng(0), "171,133", 7, 18, 9)
LLRS = to_int8(_LLRS)
OFFSET = (128 - LLRS.astype(int)).astype(np.uint8)
LINES = "".join("".join(map(str, row)) + "\n" for row in BITS)


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    monkeypatch.setattr(source, "CHUNK_VALUES", 3 * 64)


def save_new_mat(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        file.create_dataset("soft", data=LLRS.T / 2).attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_text(text):
    return lambda name: Path(name).write_text(text)


@pytest.mark.parametrize(
    ("name", "save", "flags"),
    [
        ("a.npy", lambda name: np.save(name, LLRS), ""),
        ("a.npy", lambda name: np.save(name, np.asfortranarray(LLRS.astype(">f8"))), ""),
        ("a.npy", lambda name: np.save(name, LLRS.T), "--transpose"),
        ("a.npy", lambda name: np.save(name, LLRS.T.copy()), "--transpose"),
        ("a.npy", lambda name: np.save(name, LLRS.ravel()), "--block-length 18"),
        ("a.npy", lambda name: np.save(name, np.asfortranarray(LLRS[None])), ""),
        ("a.npz", lambda name: np.savez_compressed(name, LLRS), ""),
        ("a.npz", lambda name: np.savez(name, sent=BITS, llr=np.asfortranarray(LLRS)), ""),
        ("a.npz", lambda name: np.savez(name, sent=BITS, soft=LLRS), "--key soft"),
        ("a.mat", lambda name: savemat(name, {"soft": LLRS / 2, "snr": 3, "by": "rx"}), ""),
        ("a.mat", lambda name: savemat(name, {"soft": LLRS.T}, do_compression=True), ""),
        ("a.mat", lambda name: savemat(name, {"soft": LLRS / 2}, format="4"), ""),
        ("a.mat", lambda name: savemat(name, {"x": LLRS.reshape(-1, 1)}), "--coded-length 36"),
        ("a.mat", save_new_mat, ""),
        ("a.json", save_text(json.dumps(LLRS.tolist(), indent=2)), ""),
        ("a.txt", save_text(json.dumps({"snr": 3, "llrs": LLRS.tolist()})), ""),
        ("a.jsonl", save_text("\n".join(json.dumps({"llr": b}) for b in LLRS.tolist())), ""),
        ("a.f32", LLRS.astype("<f4").tofile, "--block-length 18"),
        ("a.bin", LLRS.astype("<i2").tofile, "--from int16 --coded-length 36"),
        ("a.s8", LLRS.tofile, "--block-length 18"),
        ("a.u8", OFFSET.tofile, "--block-length 18 --input-format offset"),
    ],
)
def test_every_kind_of_file(run, name, save, flags):
    save(name)
    assert run(f"decode {name} --code wimax {flags}")[:2] == (0, LINES)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (npy(LLRS), []),
        (LLRS.tobytes(), ["--from", "int8", "--block-length", "18"]),
        ("\n".join(map(str, LLRS.tolist())).encode(), []),
    ],
    ids=["npy", "raw", "text"],
)
def test_standard_input(content, flags):
    command = [*COMMAND, "decode", "-", "--code", "wimax", "--backend", "cpu", *flags]
    assert subprocess.check_output(command, input=content).decode() == LINES


@pytest.mark.parametrize(
    ("name", "content", "flags", "message"),
    [
        ("a.npy", npy(LLRS)[:-1], "", "promises 252 bytes"),
        ("a.npy", npy(LLRS.astype(object)), "", "plain numbers"),
        ("a.npy", npy(LLRS * 1j), "", "demodulate"),
        ("a.npz", b"PK\x03\x04 cut", "", "no readable .npz"),
        ("a.mat", b"MATLAB 5.0 MAT-file cut", "", "no readable MATLAB"),
        ("a.json", b'{"a": [1], "b": [2]}', "", "--key; it has 'a', 'b'"),
        ("a.json", b"[[1, 2],\n [3 4]]", "", "line 2"),
        ("a.f32", bytes(400), "", "--block-length"),
        ("a.f32", bytes(400), "--block-length 18", "2 blocks of 36 and 28 more"),
        ("a.f32", bytes(401), "--block-length 18", "no whole number"),
        ("a.cf32", bytes(400), "", "demodulate"),
        ("a.npy", npy(LLRS), "--to xml", "--to must be"),
        ("a.npy", npy(LLRS), "-o a.npy", "replace the input"),
        ("a.npy", npy(LLRS), "-o nowhere/b.csv", "nowhere/b.csv: No such file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(run, name, content, flags, message):
    Path(name).write_bytes(content)
    status, out, err = run(f"decode {name} --code wimax {flags}")
    assert (status, out, os.listdir()) == (1, "", [name])
    assert message in err


def test_every_kind_of_output(run, server):
    np.save("in.npy", LLRS)
    expected = tailbite.decode(LLRS, "wimax", crc=3, margin=True)
    for output in ("a.npy", "a.csv", "a.jsonl", "a.hex", f"b.npy --url {server.url}"):
        assert run(f"decode in.npy --code wimax --crc 3 --margin -o {output}").status == 0
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()
    assert_array_equal(np.load("a.npy")["bits"], BITS)
    assert_array_equal(np.load("a.npy")["margin"], expected.margin)
    digits = [f"{int(line, 2) << 2:05x}" for line in LINES.split()]
    verdicts = np.where(expected.crc_ok, "pass", "fail")
    assert Path("a.hex").read_text().splitlines() == list(map("{} {}".format, digits, verdicts))
    from_csv = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    for rows in (from_csv, list(map(json.loads, Path("a.jsonl").read_text().splitlines()))):
        assert [(int(row["block"]), row["bits"]) for row in rows] == list(enumerate(LINES.split()))
        assert [float(row["metric"]) for row in rows] == expected.metric.tolist()
        assert [row["hex"][2:] for row in rows] == digits


@pytest.mark.parametrize("kind", ["bits", "hex", "npy"])
def test_encode_then_decode(run, kind):
    Path("messages.txt").write_text(LINES)
    assert run(f"encode messages.txt --code wimax-2/3 -o coded.{kind}").status == 0
    flags = "--code wimax-2/3 --input-format hard --block-length 18"
    assert run(f"decode coded.{kind} {flags}")[:2] == (0, LINES)


@pytest.mark.parametrize("remote", [False, True])
def test_a_failed_run_leaves_no_partial_file_and_keeps_the_old(run, server, remote):
    llrs = LLRS.astype("f4")
    llrs[6, 2] = np.nan
    np.save("in.npy", llrs)
    Path("out.csv").write_text("earlier")
    outcome = run("decode in.npy --code wimax -o out.csv" + f" --url {server.url}" * remote)
    assert "block 6, position 2 is NaN" in outcome.err
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (["in.npy", "out.csv"], "earlier")


def test_a_terminated_run_leaves_no_partial_file(tmp_path):
    command = [*COMMAND, "decode", "-", "--code", "wimax", "--from", "int8", "--block-length", "48"]
    with subprocess.Popen([*command, "-o", tmp_path / "out"], stdin=subprocess.PIPE) as process:
        wait_until(lambda: os.listdir(tmp_path))
        process.terminate()
        assert process.wait(60) == 143
    assert not os.listdir(tmp_path)


def test_a_progress_bar_on_a_terminal(tmp_path):
    np.save(tmp_path / "in.npy", wimax_blocks(5000, 3))
    screen, terminal = pty.openpty()
    command = [*COMMAND, "decode", "in.npy", "--code", "wimax", "-o", "out.npy"]
    environment, shown = os.environ | {"TERM": "xterm", "COLUMNS": "100"}, b""
    with subprocess.Popen(command, cwd=tmp_path, stderr=terminal, env=environment):
        os.close(terminal)
        with suppress(OSError):
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert b"5000/5000" in shown


def test_the_opposite_sign_is_pointed_out(run):
    messages = np.random.default_rng(0).integers(0, 2, (5, 24))
    np.save("in.npy", 2.0 * tailbite.encode(messages, "lte-pbch") - 1)
    assert "try --positive 1" in run("decode in.npy --code lte-pbch").err
    assert "5 passed the CRC" in run("decode in.npy --code lte-pbch --positive 1").err
    np.save("in.npy", np.random.default_rng(0).standard_normal((5, 480)))
    assert "complement" not in run("decode in.npy --code lte-pbch").err
