from pathlib import Path

import pytest

from martnet_cli import InputError
from martnet_cli.base.atomic import replacing
from martnet_cli.reading.yaml_file import read_yaml


def read(text, encoding="utf-8"):
    Path("a.yaml").write_bytes(text.encode(encoding))
    return read_yaml(Path("a.yaml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_yaml_values_mean_what_they_look_like(encoding):
    content = read("a: 1e-3\r\nb: 010\r\non: no\r\nc: π²\r\nd: ${x}\r\n", encoding)
    assert content == {"a": 1e-3, "b": 10, "on": "no", "c": "π²", "d": "${x}"}


BOMB = "a0: &a0 [1,1]\n" + "".join(
    f"a{i}: &a{i} [{','.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3\n", "line 3: the key 'a' appears twice"),
        ("a:\n\tb: 1\n", "not tabs"),
        (BOMB, "MARTNET_MAX_YAML_NODES"),
        ("a: &a 1\nb: [" + "*a," * 300 + "]", "MARTNET_MAX_YAML_ALIASES"),
        ("a: &a [*a]", "contains itself"),
        ("[" * 300 + "]" * 300, "MARTNET_MAX_NESTING"),
        ("a: !!python/name:print", "constructor"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_yaml_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_limit_moves_with_its_variable(monkeypatch):
    monkeypatch.setenv("MARTNET_MAX_YAML_BYTES", "3")
    with pytest.raises(InputError, match="MARTNET_MAX_YAML_BYTES"):
        read("a: 12")


def test_a_failed_write_leaves_the_old_file_and_nothing_else():
    target = Path("kept.txt")
    target.write_text("old")
    with pytest.raises(OSError, match="full"), replacing(target) as scratch:
        scratch.write_text("half")
        raise OSError("full")
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("kept.txt", "old")]
