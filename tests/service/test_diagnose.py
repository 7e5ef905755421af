"""`tailbite diagnose`, whose last line must decode the file; and what leads users to it."""

import gzip
from pathlib import Path

import numpy as np
import pytest

import tailbite
from support.bodies import npy
from support.channel import to_int8, wimax_blocks
from tailbite_service._files import source

RNG = np.random.default_rng(0)
BITS = RNG.integers(0, 2, (30, 32))
SENT = 1.0 - 2 * tailbite.encode(BITS, "133,171", crc="lte16")
LLRS = to_int8(-SENT + RNG.normal(0, 0.45, SENT.shape))
LATE = np.concatenate([LLRS[-1, :37], LLRS.ravel(), LLRS[0, :5]])
LINES = ["".join(map(str, row)) for row in BITS]


def text(rows):
    return "\n".join(",".join(map(str, row)) for row in rows).encode()


@pytest.mark.parametrize(
    ("name", "content", "flags"),
    [
        ("my capture.npy", npy(LLRS), ""),
        ("in.npy", npy(np.roll(LLRS, 1)), ""),
        ("in.csv", text(LLRS.T), "--transpose"),
        ("columns.npy", npy(LLRS.T), ""),
        ("in.txt", text(LATE[:, None]), "--block-length 48"),
        ("in.f32.gz", gzip.compress(LATE.astype("<f4").tobytes()), "--coded-length 96"),
        (
            "in.bin",
            (128 - LATE.astype(int)).astype("u1").tobytes(),
            "--from int8 --block-length 48",
        ),
        ("in.u8", LATE.tobytes(), "--block-length 48 --skip-values 30"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_line_to_paste_decodes_the_file(run, name, content, flags):
    Path(name).write_bytes(content)
    status, out, _ = run(f"diagnose '{name}' --code wimax --crc lte16 {flags}")
    assert status == 0
    assert "Eb/N0 is about" in out
    assert "masks are 0x0000" in out
    lines = run(out.splitlines()[-1].removeprefix("tailbite ")).out.splitlines()
    assert [line[:32] for line in lines[:29]] == LINES[:29]


def test_equal_readings_are_both_given(run):
    np.save("in.npy", LLRS)
    *_, heading, first, second = run("diagnose in.npy --plot fits.png").out.splitlines()
    assert "cannot choose" in heading
    assert second == f"{first} --positive 1" == "tailbite decode in.npy --code 133,171 --positive 1"
    assert Path("fits.png").read_bytes().startswith(b"\x89PNG")


def test_noise_gets_no_line(run):
    np.save("in.npy", wimax_blocks(30, None))
    out = run("diagnose in.npy --code wimax --plot fits.svg").out
    assert "No reading fits" in out
    assert "tailbite decode" not in out


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("values", "flags", "is_named"),
    [
        (LLRS, "--code wimax", True),
        (LLRS, "--code wimax --crc lte16 --list-size 4", True),
        (128 - LLRS.astype(int), "--code wimax --input-format offset", True),
        (LLRS, "--code 133,171", False),
        (LLRS, "--code 133,171 --crc lte8", False),
        (LLRS < 0, "--code 133,171 --input-format hard", False),
        (wimax_blocks(30, 0), "--code wimax", False),
        (LLRS[0, :16], "--code wimax", False),
    ],
)
def test_decode_names_it_where_the_code_does_not_fit(run, server, remote, values, flags, is_named):
    np.save("in.npy", values)
    err = run(f"decode in.npy {flags}" + f" --url {server.url}" * remote).err
    assert err.count("tailbite diagnose") == is_named


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("in.i8", LATE.tobytes()),
        ("in.i8.gz", gzip.compress(LATE.tobytes())),
        ("in.npy", npy(LATE)),
        ("rows.npy", npy(np.resize(LATE, (31, 96)))),
        ("columns.npy", npy(np.asfortranarray(np.resize(LATE, (31, 96))))),
        ("in.csv", text(np.resize(LATE, (31, 96)))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_skipping_values(run, monkeypatch, name, content):
    monkeypatch.setattr(source, "CHUNK_VALUES", 7 * 96)
    Path(name).write_bytes(content)
    line = f"decode {name} --code 133,171 --positive 1 --block-length 48 --skip-values"
    assert "--drop-partial" in run(f"{line} 37").err
    assert [bits[:32] for bits in run(f"{line} 37 --drop-partial").out.split()] == LINES
    assert "--skip-values" in run(f"{line} 9999").err
