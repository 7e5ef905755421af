"""The command's warnings and hints: once for a file, and spelled as flags."""

import re
from pathlib import Path

import numpy as np
import pytest

import tailbite
from tailbite._hosting import describe_options
from tailbite_service._files import source

LEVELS = np.random.default_rng(0).integers(0, 256, (9, 96))
KEYWORDS = "|".join(f"{name}=|{name}" if "_" in name else f"{name}=" for name in describe_options())


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize(
    ("values", "flags", "count"),
    [
        (LEVELS, "", 1),
        (LEVELS, "--input-format llr", 0),
        (np.vstack([LEVELS, -LEVELS[:1]]), "", 0),
        (np.vstack([LEVELS // 32, LEVELS]), "--input-format offset", 0),
        (LEVELS // 32, "--input-format offset", 1),
        (-LEVELS, "--crc 0x1021", 1),
    ],
)
def test_a_warning_judges_the_whole_file(run, server, monkeypatch, remote, values, flags, count):
    monkeypatch.setattr(source, "CHUNK_VALUES", 3 * 96)
    np.save("in.npy", values)
    status, _, err = run(f"decode in.npy --code wimax {flags}" + f" --url {server.url}" * remote)
    assert (status, err.count("warning:"), err.count("\n")) == (0, count, count + 1)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("decode levels.txt --code wimax", "--input-format offset and --offset-bits 3"),
        ("decode bits.txt --code wimax", "--input-format hard"),
        ("decode bits.txt --code 111,101 --input-format hard", "--code 7,5"),
        ("encode bits.txt --code 111,101", "--code 7,5"),
        ("simulate --code 111,101 --ebn0 0 --max-blocks 9", "--code 7,5"),
        ("decode bits.txt --code wimax --list-size 4", "--list-size needs a crc"),
        ("decode bits.txt --code wimax --crc 0x1021 --input-format hard", "--crc 0x11021"),
        ("decode levels.txt --code lte-pdcch", "--block-length"),
        ("decode levels.txt --code wimax --layout crc_masks", "--layout must be"),
        ("decode levels.txt --code lte-pbch --puncture 10", "--rate-matching none"),
    ],
)
def test_hints_are_flags(run, line, hint):
    Path("levels.txt").write_text("7,0,7,0,0,0,7,7,7,0,0,7,7,7,7,7\n")
    Path("bits.txt").write_text("0 0 1 0 0 0 0 1 0 1 1 1 1 1 1 0 " * 2)
    err = run(line).err
    assert hint in err
    assert not re.search(KEYWORDS, err.replace("'crc_masks'", ""))


def test_users_text_is_not_respelled(run):
    Path("list_size=2.txt").write_text("1 2 3 4\n5 block_length=3 7 8\n")
    err = run("decode list_size=2.txt --code 7,5").err
    assert "list_size=2.txt: line 2, column 2: 'block_length=3' is not" in err


def test_inverted_levels_are_pointed_out(run):
    coded = tailbite.encode(LEVELS[:, :24] % 2, "lte-pbch")
    np.save("in.npy", 7 - 7 * coded)
    err = run("decode in.npy --code lte-pbch --input-format offset --offset-bits 3").err
    assert "9 of the first 9: the sign is the opposite, so invert the values" in err
