"""The cache of machine code saves work, and can never supply the wrong code."""

import os

import pytest

from ppl.native.cache import cached


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("PPL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_code_is_compiled_once_for_each_description(home):
    assert [cached(name, lambda code=code: code) for name, code in (("a", b"1"), ("a", b"2"), ("b", b"3"))] == [
        b"1",
        b"1",
        b"3",
    ]


@pytest.mark.parametrize("damage", [lambda stored: b"", lambda stored: stored[:-1], lambda stored: stored[:-1] + b"!"])
def test_a_damaged_file_is_compiled_again(home, damage):
    cached("a", lambda: b"first")
    (file,) = home.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert cached("a", lambda: b"second") == b"second"


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_folder_that_others_can_write_to_is_not_used(home):
    cached("a", lambda: b"first")
    home.chmod(0o777)
    assert cached("a", lambda: b"second") == b"second"


@pytest.mark.parametrize("setting", ["", __file__])
def test_it_compiles_without_a_usable_folder(setting, monkeypatch):
    monkeypatch.setenv("PPL_CACHE", setting)
    assert [cached("a", lambda code=code: code) for code in (b"1", b"2")] == [b"1", b"2"]
