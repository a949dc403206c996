import pytest

from torchpeps import Model, lattices, models, terms

TEXT = """# CrI₃
name = "CrI3 (2 K)"
spin = "3/2"
frame = "laboratory"

[lattice]
name = "honeycomb"
a = 6.87

[[exchange]]
J = -2.0

[[exchange]]
value = -0.1
shell = 2

[[dm]]
D = [0, 0, 0.3]
bond = [0, 0, [1, 0]]
"""


def load(tmp_path, content):
    (tmp_path / "model.toml").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return models.load(tmp_path / "model.toml")


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("₃", "é").encode("cp1252"),
        TEXT.upper().replace("CRI3", "CrI3"),
    ],
    ids=["plain", "windows", "utf-16", "no mark", "cp1252", "capitals"],
)
def test_a_file_is_the_model_that_python_writes(tmp_path, content):
    lines = [
        terms.exchange(-2),
        terms.exchange(-0.1, 2),
        terms.dm((0, 0, 0.3), bond=(0, 0, (1, 0))),
    ]
    model = Model.on(lattices.honeycomb(6.87), lines, 1.5, frame="laboratory", name="CrI3 (2 K)")
    assert load(tmp_path, content).describe() == model.describe()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shell = 2", "shel = 2", "line 15: exchange has no entry 'shel'"),
        ("shell = 2", "shell = 99", "line 13: .*above the limit"),
        ("[[dm]]", "[[dmi]]", "line 17: unknown name 'dmi'"),
        ("[0, 0, [1", "[0, 5, [1", "line 17: .*no atom 5"),
        ("-2.0", "-2,0", "line 11"),
        ("-2.0", "true", "line 10: J must be a number"),
        ("6.87", '"6.87 Å"', "line 6: a must be a number"),
        ("3/2", "3/4", "line 3: spin must be"),
        ("honeycomb", "hex", "line 6: unknown lattice"),
        ("laboratory", "lab", "line 4: frame must be"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=f"model.toml.*{message}"):
        load(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ('"the “LCO” fit"', "the “LCO” fit"),
        ('"""Two\nLines of "Text" # J"""', 'Two\nLines of "Text" # J'),
        ("'''It's\n−1'''", "It's\n−1"),
        ("“Typeset” # it's", "Typeset"),
    ],
)
def test_text_stays_as_it_is(tmp_path, written, name):
    assert load(tmp_path, TEXT.replace('"CrI3 (2 K)"', written)).name == name


def test_quoted_names_and_numbers(tmp_path):
    text = 'lattice = {name = "square", a = "3.8"}\nframe = "laboratory"\n'
    text += 'exchange = [{"J" = -1}]\n[["Ring"]]\nK = "0.1"\n[[ring]]\nK = "0.1 − 0.2i"'
    lines = [terms.exchange(-1), terms.ring(0.1), terms.ring(0.1 - 0.2j)]
    model = Model.on(lattices.square(3.8), lines, frame="laboratory", name="model")
    assert load(tmp_path, text).describe() == model.describe()
