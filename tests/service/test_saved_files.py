"""Files as NumPy, C, MATLAB, Octave, pandas and recorders write them. Samples are in `files/`."""

import bz2
import gzip
import io
import json
import lzma
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

import tailbite
from support.bodies import npy
from tailbite_service._files import compressed, source

FILES = Path(__file__).with_name("files")
W = ["7324cf908a41", "d6945738767f", "37b07cad63f8", "6e5d4ecc26aa"]
P = ["847a94c335", "pass", "b9f03fb413", "pass", "b389dc0c5e", "pass"]
LLRS = np.loadtxt(FILES / "oct_two_same.mat")[:4]
INTS = np.rint(20 * LLRS).astype(np.int8)


@pytest.fixture
def decode(run, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_VALUES", 3 * 96)
    shutil.copytree(FILES, ".", dirs_exist_ok=True)

    def decode(line, content=None):
        if content is not None:
            data = content if isinstance(content, bytes) else content.encode()
            Path(line.split()[0]).write_bytes(data)
        code = "lte-pbch" if "pbch" in line else "wimax"
        outcome = run(f"decode {line} --code {code} --to hex")
        return outcome._replace(out=outcome.out.split())

    return decode


@pytest.mark.parametrize(
    ("line", "blocks"),
    [
        ("print_1d_pm.txt", W[:1]),
        ("c_flat_body.txt --block-length 48", W[:1]),
        ("c_flat.h", W[:1]),
        ("c_flat.h --key llr", W[:1]),
        ("matlab_literal.txt", W),
        ("oct_two_same.mat --key rx", W),
        ("oct_int8.mat", W),
        ("oct_int8.mat --from mat", W),
        ("struct.mat", W),
        ("g.h5", W),
        ("series.csv --block-length 48", W),
        ("pd.csv.gz", W),
        ("short.f32 --block-length 48 --drop-partial", W[:3]),
        ("offset_pbch.csv --input-format offset", P),
        ("pbch_T.txt --transpose", P),
        ("pbch_cols.csv --transpose", P),
        ("pbch_filtered.csv --skip-columns 1", P),
    ],
)
def test_samples(decode, line, blocks):
    status, out, err = decode(line)
    assert (status, out) == (0, blocks)
    assert "warning" not in err


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("c_flat_body.txt", 0, "lines end in commas, and may be one block"),
        ("oct_two_same.mat", 1, "choose an array with --key"),
        ("short.f32 --block-length 48", 1, "--drop-partial"),
        ("cplx.sigmf-data --block-length 48", 1, "complex"),
        ("cplx.sigmf-meta --block-length 48", 1, "complex"),
        ("cplx.sigmf-data --block-length 48 --from float32", 1, "complex"),
        ("offset_pbch.csv", 0, "--input-format offset and --offset-bits 8"),
        ("pbch_T.txt", 0, "; 0 passed the CRC"),
        ("pbch_T.txt", 0, "3 of the first 3 blocks pass the CRC: give --transpose"),
        ("pbch_filtered.csv", 0, "--skip-columns 1"),
    ],
)
def test_what_is_said_of_samples(decode, line, status, message):
    outcome = decode(line)
    assert outcome.status == status
    assert outcome.err.count(message) == 1


def test_a_key_that_cannot_apply_is_refused_for_every_format(decode):
    np.save("a.npy", LLRS)
    np.savez("a.npz", llr=LLRS)
    Path("a.json").write_text(json.dumps(LLRS.tolist()))
    Path("b.json").write_text(json.dumps({"llr": LLRS.tolist()}))
    Path("a.hex").write_text("ffff\n")
    for path in Path().iterdir():
        status, out, err = decode(f"{path} --key nothing --block-length 48")
        assert (status, out) == (1, []), path
        assert "--key" in err or "complex" in err


def in_rows(separator, rows=INTS, between=" "):
    return separator.join(between.join(map(str, row)) for row in rows)


LITERALS = {
    "print": str(LLRS),
    "print, 3-D": str(INTS.reshape(2, 2, 96)),
    "print in a loop": "\n".join(map(str, LLRS)),
    "labelled prints": "".join(f"block {n}: {row.tolist()}\n" for n, row in enumerate(INTS)),
    "repr": repr(INTS),
    "repr of arrays": repr(list(LLRS)),
    "repr of scalars": repr([list(row) for row in LLRS]),
    "assignment": f"import numpy as np\nsnr = [1, 2]\nllrs = np.array({LLRS.tolist()})  # 4 [dB]\n",
    "C": "/* 4 {blocks} */\n#define N 96\nconst float llr[4][N] = {\n{"
    + in_rows("f}, // 1\n{", LLRS, "f, ")
    + "f}\n};\n",
    "bare C": "{{" + in_rows("},\n{", between=",") + "}}",
    "MATLAB, lines": "% rx\nx = [" + in_rows("\n") + "];\n",
    "MATLAB, commas": "[" + in_rows(";", between=",") + "]",
    "MATLAB, continued": "x = [" + in_rows(";\n").replace(" -2", " ...\n -2") + "];",
    "semicolons and decimal commas": "[" + in_rows("]\n[", LLRS, ";").replace(".", ",") + "]",
    "a title with brackets": "LLR [dB], sites [1, 2]\n" + in_rows("\n"),
    "a header with brackets": " ".join(f"llr[{n}]" for n in range(96)) + "\n" + in_rows("\n"),
}


@pytest.mark.parametrize("form", LITERALS)
def test_literals(decode, form):
    assert decode("in.txt", LITERALS[form])[:2] == (0, W)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (str(np.tile(LLRS, (4, 1))), "were not printed"),
        (str(np.tile(LLRS[0], 20)), "were not printed"),
        (str(LLRS)[:-300], "never closed"),
        (str(LLRS[0]) + "\n" + str(LLRS[1, :94]), "has 94 values"),
        (str(LLRS[0]) + "\n" + in_rows("\n", INTS[:1]), "outside the brackets"),
        (str(LLRS[0] * 1j), "demodulate"),
        (f"a = {LLRS[0]}\nb = {LLRS[1]}", "--key; it has 'a', 'b'"),
        ("\n" + str(np.where(np.arange(4)[:, None] == 1, np.nan, INTS)), "block 1"),
    ],
    ids=lambda value: value[:20] if len(value) < 40 else "",
)
def test_faults_in_literals(decode, content, message):
    status, out, err = decode("in.txt", content)
    assert (status, out) == (1, [])
    assert message in err


def octave(name, kind, body):
    return f"# name: {name}\n# type: {kind}\n{body}\n\n\n"


def octave_matrix(name, rows):
    shape = f"# rows: {len(rows)}\n# columns: {len(rows[0])}\n "
    return octave(name, "matrix", shape + in_rows("\n ", rows))


def test_arrays_inside_other_things(decode):
    tree = {"rx": {"snr": 3, "site": "roof", "first": {"soft": LLRS}, "second": {"soft": -LLRS}}}
    savemat("a.mat", tree)
    with h5py.File("a.h5", "w") as file:
        file["rx/first/soft"], file["rx/second/soft"] = LLRS, -LLRS
    Path("a.json").write_text(json.dumps(tree, default=np.ndarray.tolist))
    struct = "# ndims: 2\n 1 1\n# length: {}".format
    Path("a.txt").write_text(
        octave("rx", "scalar struct", struct(3))
        + octave("snr", "scalar", "3")
        + octave("first", "scalar struct", struct(1))
        + octave_matrix("soft", LLRS.T)
        + octave("second", "scalar struct", struct(1))
        + octave_matrix("soft", -LLRS)
    )
    for name in ("a.mat", "a.h5", "a.json", "a.txt"):
        assert "it has 'rx/first/soft', 'rx/second/soft'" in decode(name).err
        for key in ("rx/first/soft", "/rx/first/soft", "rx.first.soft", "first/soft"):
            assert decode(f"{name} --key {key} {'--transpose' * (name == 'a.txt')}").out == W


def test_a_block_in_each_record_or_cell(decode):
    records, cells = np.empty(4, [("llr", object)]), np.empty(4, object)
    for place, row in enumerate(LLRS):
        records[place], cells[place] = (row,), row
    savemat("a.mat", {"frames": records})
    savemat("b.mat", {"frames": cells})
    Path("c.json").write_text(json.dumps({"frames": [{"llr": row} for row in LLRS.tolist()]}))
    members = "".join(octave_matrix("<cell-element>", [row]) for row in LLRS)
    Path("d.mat").write_text(octave("frames", "cell", "# rows: 1\n# columns: 4") + members)
    for name in ("a.mat", "b.mat", "c.json", "d.mat"):
        assert decode(name).out == W, name


@pytest.mark.parametrize("values", [LLRS, INTS], ids=["floats", "integers"])
@pytest.mark.parametrize("index", [False, True])
def test_pandas(decode, values, index):
    shuffled = np.random.default_rng(0).permutation(values.size)
    for name in (None, "llr"):
        pd.Series(values.ravel(), shuffled, name=name).to_csv("in.csv", index=index)
        assert decode("in.csv --block-length 48").out == W
    for count in (2, 3, 4):
        pd.DataFrame(values[:count].T).to_csv("in.csv", index=index)
        assert decode("in.csv --transpose").out == W[:count]


def test_a_first_value_of_zero_is_no_header(decode):
    values = INTS.ravel().copy()
    values[0] = 0
    assert decode("in.txt --block-length 48", "\n".join(map(str, values))).out == W


def test_blocks_in_columns_are_pointed_out(decode):
    np.save("in.npy", LLRS.T)
    assert "give --transpose" in decode("in.npy").err


CONTENTS = {
    "in.npy": npy(LLRS),
    "fortran.npy": npy(np.asfortranarray(LLRS)),
    "in.i8": INTS.tobytes(),
    "in.json": json.dumps(LLRS.tolist()).encode(),
    "in.mat": (FILES / "struct.mat").read_bytes(),
}


@pytest.mark.parametrize(("packer", "suffix"), [(gzip, "gz"), (bz2, "bz2"), (lzma, "xz")])
def test_compressed_files(decode, packer, suffix):
    for name, content in CONTENTS.items():
        packed = packer.compress(content)
        assert decode(f"{name}.{suffix} --block-length 48", packed).out == W, name
        for spoilt in (packed[:-5], packed[:60] + bytes(9) + packed[69:]):
            status, _, err = decode(f"{name}.{suffix} --block-length 48 -o out", spoilt)
            assert (status, Path("out").exists()) == (1, False), (name, err)
    assert decode("unnamed --from int8 --block-length 48", packer.compress(INTS.tobytes())).out == W


def test_compressed_files_stream_or_stop(decode, monkeypatch):
    monkeypatch.setattr(compressed, "MOST_UNPACKED_BYTES", 800)
    for name, content in CONTENTS.items():
        _, out, err = decode(f"{name}.gz --block-length 48", gzip.compress(content))
        assert out == W if name in ("in.npy", "in.i8") else "unpack it first" in err


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("in.f32", LLRS.astype("<f4").tobytes()[:-1]),
        ("in.f32", LLRS.astype("<f4").tobytes()[: 3 * 384 + 1]),
        ("in.i8.gz", gzip.compress(INTS.tobytes()[:-7])),
        ("in.npy", npy(LLRS.ravel()[:-7])),
        ("in.txt", in_rows("\n")[:-30]),
        ("in.txt", in_rows("\n", INTS.reshape(-1, 1)[:-7])),
    ],
    ids=range(6),
)
def test_a_capture_that_was_cut(decode, name, content):
    assert "--drop-partial" in decode(f"{name} --block-length 48", content).err
    _, out, err = decode(f"{name} --block-length 48 --drop-partial")
    assert out == W[:3]
    assert "left out" in err


@pytest.mark.parametrize(
    ("name", "dtype"), [("rf32_le", "<f4"), ("rf64_be", ">f8"), ("ri16_be", ">i2"), ("ri8", "i1")]
)
def test_real_sigmf(decode, name, dtype):
    about = {"core:datatype": name, "core:version": "1.0.0", "core:trailing_bytes": 3}
    meta = {"global": about, "captures": [{"core:sample_start": 0, "core:header_bytes": 5}]}
    Path("a.sigmf-meta").write_text(json.dumps(meta))
    Path("a.sigmf-data").write_bytes(b"start" + INTS.astype(dtype).tobytes() + b"end")
    with tarfile.open("a.sigmf", "w") as archive:
        for part in ("a.sigmf-meta", "a.sigmf-data"):
            archive.add(part, f"a/{part}")
    for path in ("a.sigmf-meta", "a.sigmf-data", "a.sigmf"):
        assert decode(f"{path} --block-length 48").out == W
    about["core:num_channels"] = 2
    assert "several channels" in decode("a.sigmf-meta", json.dumps(meta)).err
    Path("a.sigmf-meta").unlink()
    assert "no .sigmf-meta" in decode("a.sigmf-data").err


@pytest.mark.usefixtures("decode")
def test_outputs_are_what_their_names_say(run):
    expected = tailbite.decode(LLRS, "wimax", crc="lte8")
    line = "decode struct.mat --code wimax --crc lte8"
    for name, load in (("x.mat", lambda name: loadmat(name, squeeze_me=True)), ("x.npz", np.load)):
        assert run(f"{line} -o {name}").status == 0
        for field in ("bits", "metric", "crc_ok"):
            assert_array_equal(load(name)[field], getattr(expected, field))
        assert run(f"encode {name} --code wimax -o coded{name}").status == 0
        assert_array_equal(load(f"coded{name}")["coded"], tailbite.encode(expected.bits, "wimax"))
    assert "--to json" in run(f"{line} -o x.json").err
    assert "as text" in run(f"{line} -o x.h5").err
    records = [json.loads(text) for text in Path("x.json").read_text().splitlines()]
    assert json.loads(run(f"{line} --to json").out) == records
    table = pd.read_csv(io.StringIO(run(f"{line} --to csv").out), dtype={"bits": str})
    assert list(table["bits"]) == [record["bits"] for record in records]
