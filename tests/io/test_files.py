import io
import json

import numpy as np
import pytest
import torch
from helpers import CHECKERBOARD, ROOT, close, published, random_cell, random_tensor

from torchpeps import (
    PEPS,
    Dispersion,
    Environment,
    Levels,
    StateWarning,
    StructureFactor,
    ground_state,
    models,
    shipped_states,
)

DATA = ROOT / "tests" / "data"
SITE = {"siteId": "A", "physDim": 2, "auxDim": 2, "entries": ["0 0 0 0 0 1.0", "1 0 1 0 0 0.5"]}


def load_json(tmp_path, document, **options):
    (tmp_path / "state.json").write_text(json.dumps(document))
    return PEPS.load(tmp_path / "state.json", **options)


@pytest.mark.parametrize("suffix", ["npz", "json"])
@pytest.mark.parametrize("peps", [PEPS(random_tensor()), random_cell()])
def test_round_trip(tmp_path, peps, suffix):
    file = tmp_path / f"state.{suffix}"
    peps.save(file)
    assert PEPS.load(file).fingerprint() == peps.fingerprint()
    with pytest.raises(FileExistsError, match="overwrite"):
        peps.save(file)


def test_numpy_alone_reads_a_state():
    with np.load(DATA / "state-v1.npz", allow_pickle=False) as file:
        assert (file["format_version"], file["legs"]) == (1, "surdl")
        assert json.loads(str(file["metadata"]))["converged"]
        close(PEPS.load(DATA / "state-v1.npz").tensor, file["tensor_0"], 0)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_kind_of_file_of_every_format_version_opens(tmp_path, version):
    """They hold the D = 1 Ising paramagnet at field 5, along Γ–X in three points."""
    close(Dispersion.load(DATA / f"dispersion-v{version}.npz").energies, [6, 8, 10], 1e-6)
    close(StructureFactor.load(DATA / f"spectrum-v{version}.npz").weights.sum(1), 0.5, 1e-6)
    close(Levels.load(DATA / f"levels-v{version}.npz").weights([[1, 0], [0, -1]]), 1, 1e-6)
    assert PEPS.load(DATA / f"state-v{version}.npz").metadata["converged"]
    (tmp_path / "run.npz").write_bytes((DATA / f"checkpoint-v{version}.npz").read_bytes())
    close(ground_state(models.ising(5), D=1, checkpoint=tmp_path / "run.npz").energy, -5, 1e-9)


def test_a_stored_ladder_opens():
    close(Dispersion.load(DATA / "ladder-v2.npz").by_D[1].energies, [6, 14], 1e-6)


@pytest.mark.parametrize("name", shipped_states())
def test_shipped_states_record_how_they_were_made(name):
    metadata = PEPS.load(name).metadata
    assert metadata["converged"]
    assert metadata["command"].startswith("torchpeps ground-state")
    assert name.endswith(f"D{metadata['D']}")


def test_peps_torch_legs_run_anticlockwise(tmp_path):
    assert load_json(tmp_path, {"sites": [SITE]}).tensor[1, 0, 0, 0, 1] == 0.5
    turned = load_json(tmp_path, {"sites": [SITE], "aux_ind_seq": [1, 2, 3, 0]})
    assert turned.tensor[1, 1, 0, 0, 0] == 0.5


def test_flat_data_and_its_number_type(tmp_path):
    site = {
        "format": "1D",
        "dims": [2, 1, 1, 1, 1],
        "dtype": "complex128",
        "data": ["1.0", "(0.5-2j)"],
    }
    assert load_json(tmp_path, {"sites": [site]}).tensor.flatten().tolist() == [1, 0.5 - 2j]


def test_a_linear_combination_of_elementary_tensors(tmp_path):
    other = SITE | {"entries": ["1 1 1 1 1 1.0"]}
    peps = load_json(
        tmp_path, {"elem_tensors": [SITE, other], "coeffs": [{"entries": ["0 2.0", "1 -3"]}]}
    )
    assert peps.tensor.flatten()[[0, -1]].tolist() == [2, -3]


def test_a_strip_must_be_told_how_it_tiles(tmp_path):
    places = [{"x": 0, "y": 0, "siteId": "A"}, {"x": 1, "y": 0, "siteId": "B"}]
    document = {"sizeM": 2, "sizeN": 1, "map": places, "sites": [SITE, SITE | {"siteId": "B"}]}
    with pytest.raises(ValueError, match="stripes"):
        load_json(tmp_path, document)
    assert load_json(tmp_path, document, pattern=CHECKERBOARD).pattern == CHECKERBOARD
    assert load_json(tmp_path, document | {"pattern": [["B", "A"]]}).pattern == [[1, 0]]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_encodings_and_spaces_change_nothing(tmp_path, encoding):
    text = json.dumps({"sites": [SITE]}, indent=2).replace("\n", "\r\n").replace("0 0", "0   0")
    (tmp_path / "other.json").write_bytes(text.encode(encoding))
    assert torch.equal(
        PEPS.load(tmp_path / "other.json").tensor, load_json(tmp_path, {"sites": [SITE]}).tensor
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"entries": ["0 0 0 0 2 1.0"]}, "out of range"),
        ({"entries": ["0 0 0 0 -1 1.0"]}, "out of range"),
        ({"entries": ["0 0 0 1.0"]}, "5 indices"),
        ({"entries": ["0 0 0 0 0 nan"]}, "NaN"),
        ({"numEntries": 3}, "numEntries is 3"),
        ({"auxDim": 10**6}, "absurd"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, change, cause):
    with pytest.raises(ValueError, match=f"state.json: .*{cause}"):
        load_json(tmp_path, {"sites": [SITE | change]})


def npy(array=None, shape=None):
    stream = io.BytesIO()
    if shape:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
    else:
        np.save(stream, array, allow_pickle=True)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "truncated"),
        (b'{"sites": [{"physDim"', "truncated"),
        (b'{"name": "other"}', "not a peps-torch state"),
        ((DATA / "state-v1.npz").read_bytes()[:-40], "truncated"),
        ((DATA / "dispersion-v1.npz").read_bytes(), "holds a dispersion"),
        (npy(np.array([print], dtype=object)), "allow_pickle"),
        (npy(shape=(1000,) * 5), "cannot fit"),
        (npy(np.ones((2, 1, 1, 1, 1))), "order of its legs"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_files(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(ValueError, match=f"file: .*{cause}"):
        PEPS.load(tmp_path / "file")


def test_a_newer_format_is_refused(tmp_path):
    np.savez(
        tmp_path / "new.npz", **(dict(np.load(DATA / "state-v1.npz")) | {"format_version": 99})
    )
    with pytest.raises(ValueError, match="upgrade"):
        PEPS.load(tmp_path / "new.npz")


def test_plain_arrays_with_a_stated_leg_order(tmp_path):
    tensor = random_tensor()
    np.save(tmp_path / "a.npy", tensor.permute(4, 1, 2, 3, 0))
    np.savez(tmp_path / "ab.npz", tensor, 2 * tensor)
    assert torch.equal(PEPS.load(tmp_path / "a.npy", legs="lurds").tensor, tensor)
    assert torch.equal(PEPS.load(tmp_path / "ab.npz", CHECKERBOARD, "surdl").tensors[1], 2 * tensor)


def test_published_variants():
    u1 = PEPS.load(published("j2_0.0_D3_u1.json"))
    close(
        Environment(u1, 40).energy(models.heisenberg()),
        np.loadtxt(published("j2_0.0_D3_u1.dat"))[-1, 3],
        1e-4,
    )
    assert PEPS.load(published("RVB_1x1.in")).symmetric
    assert PEPS.load(published("spin-up_1x1.in")).D == 1
    assert PEPS.load(published("AKLT-S2_2x1_biLat.in"), CHECKERBOARD).d == 5
    dimers = Environment(PEPS.load(published("VBS_1x2_AB_D2.in"), [[0], [1]]))
    sz = models.spin_operators()[2]
    close(dimers.correlation(sz, sz, 1, direction="y", origin=(0, -1)).abs(), 0.25, 1e-12)


def test_a_basis_tensor_of_a2_counts_times_i_and_comes_last(tmp_path):
    odd = SITE | {"entries": ["1 1 1 1 1 1.0"], "meta": {"pg": "A_2"}}
    document = {"sym_tensors": [odd, SITE], "coeffs": [{"entries": ["0 2.0", "1 -3"]}]}
    assert load_json(tmp_path, document).tensor.flatten()[[0, -1]].tolist() == [2, -3j]


def test_a_pitch_is_kept_and_asks_for_a_frame(tmp_path):
    pitch = {"dims": [2], "entries": ["0 0.6", "1 1.0"]}
    load_json(tmp_path, {"sites": [SITE | {"auxDim": 2.0}], "q": pitch}).save(tmp_path / "b.json")
    peps = PEPS.load(tmp_path / "b.json")
    assert peps.metadata["pitch"] == [0.6, 1]
    with pytest.warns(StateWarning, match="no rotating frame"):
        Environment(peps, 2).energy(models.ising(1))


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"sites": [SITE | {"fermionic": [True]}]}, "fermionic"),
        ({"sites": [SITE], "weights": [1]}, "weights on its bonds"),
        ({"sites": [SITE | {"format": "sparse"}]}, "format 'sparse'"),
        ({"site_data": {}}, "YASTN"),
    ],
)
def test_other_kinds_of_state_are_named(tmp_path, document, cause):
    with pytest.raises(ValueError, match=cause):
        load_json(tmp_path, document)


def test_an_unknown_entry_is_not_passed_over(tmp_path):
    with pytest.warns(StateWarning, match="twist"):
        load_json(tmp_path, {"sites": [SITE], "twist": 0.3})


def test_peps_torch_gets_one_site_for_each_that_differs(tmp_path):
    random_cell().save(tmp_path / "a.json")
    document = json.loads((tmp_path / "a.json").read_text())
    assert [place["siteId"] for place in document["map"]] == ["A0", "A1"]
    spare = [site | {"siteId": site["siteId"] + "'"} for site in document["sites"]]
    again = load_json(tmp_path, document | {"sites": spare + document["sites"]})
    assert again.fingerprint() == random_cell().fingerprint()
    PEPS(list(again.tensors), [[0, 0, 1]]).save(tmp_path / "b.json")
    assert json.loads((tmp_path / "b.json").read_text())["pattern"] == [["A0", "A1", "A2"]]


def test_torch_files_run_no_code(tmp_path):
    torch.save(random_cell().state_dict(), tmp_path / "a.pt")
    loaded = PEPS.load(tmp_path / "a.pt", CHECKERBOARD, "surdl")
    assert loaded.fingerprint() == random_cell().fingerprint()
    torch.save(loaded, tmp_path / "b.pt")
    with pytest.raises(ValueError, match="running code"):
        PEPS.load(tmp_path / "b.pt", legs="surdl")


def test_metadata_takes_numpy_numbers_and_drops_a_stale_energy(tmp_path):
    peps = PEPS.load("heisenberg-D2")
    peps.metadata["mine"] = {"J": np.float32(0.5), "sizes": np.arange(2)}
    peps.save(tmp_path / "a.npz")
    assert "energy" in PEPS.load(tmp_path / "a.npz").metadata
    peps.tensor.data += 0.1
    peps.save(tmp_path / "b.npz")
    assert PEPS.load(tmp_path / "b.npz").metadata == {"mine": {"J": 0.5, "sizes": [0, 1]}}


def test_published_files_with_bases_and_blocks():
    for name in ("blocks_D3.json", "su2_key_D3.json"):
        environment = Environment(PEPS.load(published(f"peps-torch/{name}")), 24)
        close(environment.energy(models.heisenberg()), -0.664601, 1e-6)
    assert PEPS.load(published("peps-torch/a1_ia2_D3.json")).tensor.is_complex()
    assert PEPS.load(published("peps-torch/sym_key_D5.json")).symmetric
    assert PEPS.load(published("peps-torch/ipess_rvb_D3.in")).d == 8
    with pytest.raises(ValueError, match=r"pattern=\[\[0, 1, 2\], \[2, 0, 1\], \[1, 2, 0\]\]"):
        PEPS.load(published("peps-torch/triangular_3site_D3.json"))
