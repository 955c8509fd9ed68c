"""Saving and loading."""

import hashlib
import os
import shutil
import struct
import subprocess
import tracemalloc
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from truth import REACTOR, WEIGHTS, loop_cost, random_problem

import control_sac as sac

DATA = Path(__file__).parent / "data"
STATES = ["θ", "温度 ", "🌡$'\"\\"]


def elaborate_design(dt=0.1):
    """A design that uses every part of the format. `data/design_v1.mat` is one of these."""

    class Squares:
        def value(self, M):
            return np.sum(M**2)

        def prox(self, M, step):
            return M / (1 + 2 * step)

    plant, w = random_problem(11, dt, cross=True, noises=2, direct=True, n=3)
    named = ct.ss(*ct.ssdata(plant), dt, states=STATES, inputs=["насос", "b"])
    with pytest.warns(UserWarning, match="kept the names"):
        return sac.lqg_configure(
            named,
            w,
            ("sparse", Squares()),
            gamma=(0.1, 0.2),
            actuator_basis=np.eye(3, 2) + 0.1,
            B_constraints=sac.Bounds(-1, 1),
            estimator="current" if dt else "delayed",
        )


def assert_same(first, second):
    if isinstance(first, ct.StateSpace):
        for name in ("A", "B", "C", "D", "dt", "state_labels", "input_labels", "output_labels"):
            assert_same(getattr(first, name), getattr(second, name))
    elif type(first).__module__.startswith("control_sac"):
        assert repr(first) == repr(second)
        for name in dir(first):
            member = None if name.startswith("_") else getattr(first, name)
            if member is not None and (isinstance(member, ct.StateSpace) or not callable(member)):
                assert_same(member, getattr(second, name))
    elif isinstance(first, tuple) and any(isinstance(item, list) for item in first):
        assert first == second
    else:
        assert isinstance(first, bool) == isinstance(second, bool)
        assert np.shape(first) == np.shape(second)
        assert_array_equal(first, second)


@pytest.mark.parametrize("dt", [0, 0.1, True])
def test_everything_comes_back(dt, tmp_path):
    design = elaborate_design(dt)
    design.save(tmp_path / "design.mat")
    loaded = sac.load_design(str(tmp_path / "design.mat"))
    assert_same(design, loaded)
    assert "Squares" in repr(loaded)


def test_a_loaded_design_reduces_and_restarts(low_rank_design, tmp_path):
    low_rank_design.save(tmp_path / "design")
    loaded = sac.load_design(tmp_path / "design")
    assert_same(loaded.reduced(), low_rank_design.reduced())
    assert sac.lqg_configure(REACTOR, WEIGHTS, "low_rank", start=loaded).n_iter == 0


def test_format_version_1_opens_whole():
    design = sac.load_design(DATA / "design_v1.mat")
    assert design.plant.state_labels == STATES
    assert (design.gamma, design.estimator, design.plant.dt) == ((0.1, 0.2), "current", 0.1)
    assert (design.status, design.B_coefficients.shape) == ("converged", (2, 2))
    assert_allclose(loop_cost(*design, design.weights), design.lqg_cost)
    assert design.history.total_cost[-1] == pytest.approx(design.total_cost)
    assert "Bounds(-1, 1)" in repr(design)


def test_a_failed_save_leaves_the_old_file(sparse_design, tmp_path, monkeypatch):
    def full_disk(file, *_, **__):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "design.mat").write_bytes(b"old")
    monkeypatch.setattr(scipy.io, "savemat", full_disk)
    with pytest.raises(OSError, match=r"No space.*design\.mat"):
        sparse_design.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_damage_anywhere_is_reported(tmp_path):
    data, path = (DATA / "design_v1.mat").read_bytes(), tmp_path / "broken.mat"
    for position in range(126, len(data), 97):
        for broken in (
            data[:position],
            data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :],
        ):
            path.write_bytes(broken)
            with pytest.raises(ValueError, match="damaged"):
                sac.load_design(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 4.0}, "version 4, from a newer release"),
        ({"lqg_cost": 1.0}, "damaged or was edited"),
        ({"format_name": "other"}, "not a control_sac design"),
    ],
)
def test_edited_and_newer_files_are_told_apart(change, message, tmp_path):
    contents = {k: v for k, v in scipy.io.loadmat(DATA / "design_v1.mat").items() if k[0] != "_"}
    scipy.io.savemat(tmp_path / "other.mat", contents | change)
    with pytest.raises(ValueError, match=message):
        sac.load_design(tmp_path / "other.mat")


def test_foreign_files_are_named_as_such(tmp_path):
    scipy.io.savemat(tmp_path / "plant.mat", {"A": REACTOR})
    (tmp_path / "notes.mat").write_text("A = [1 2; 3 4]")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not a control_sac design"):
            sac.load_design(path)


def test_damage_to_the_tags_of_an_uncompressed_file_is_reported(tmp_path):
    contents = {k: v for k, v in scipy.io.loadmat(DATA / "design_v1.mat").items() if k[0] != "_"}
    scipy.io.savemat(path := tmp_path / "plain.mat", contents, do_compression=False)
    data, whole = path.read_bytes(), sac.load_design(path)
    assert whole.plant.state_labels == STATES
    values = data.index(whole.plant.A.tobytes(order="F"))
    # A's own type and size, its class and dimensions, the type and size of its values, and one.
    for offset in (-56, -52, -40, -24, -20, -8, -4, 0):
        for number in (77, 2**31 - 1):
            at = values + offset
            path.write_bytes(data[:at] + struct.pack("=I", number) + data[at + 4 :])
            with pytest.raises(ValueError, match="damaged"):
                sac.load_design(path)


@pytest.mark.parametrize("kind", ["hdf5", "mat5"])
def test_a_large_foreign_file_is_refused_without_being_read(kind, tmp_path):
    path = tmp_path / "recording.mat"
    if kind == "mat5":
        scipy.io.savemat(path, {"samples": np.zeros((2000, 1000))}, do_compression=True)
    else:
        path.write_bytes(b"\x89HDF\r\n")
        os.truncate(path, 16 * 10**6)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="not a control_sac design"):
            sac.load_design(path)
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_full_memory_is_not_called_damage(monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(scipy.io, "loadmat", exhausted)
    with pytest.raises(MemoryError):
        sac.load_design(DATA / "design_v1.mat")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")
@pytest.mark.parametrize("mode", [0o640, 0o666])
def test_saving_over_a_file_keeps_its_permissions_and_links(mode, sparse_design, tmp_path):
    (path := tmp_path / "design.mat").write_bytes(b"old")
    path.chmod(mode)
    (link := tmp_path / "latest.mat").symlink_to(path)
    sparse_design.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == mode
    assert_array_equal(sac.load_design(path).B, sparse_design.B)


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
def test_octave_opens_a_meshs_file_with_its_sparse_matrices():
    script = """
        d = load('mesh_v2.mat'); jsondecode(d.details);
        loop = [d.plant_A, d.plant_B * d.controller_C; d.controller_B * d.plant_C, d.controller_A];
        printf('%d %d %d', issparse(d.stiffness), rows(d.K'), max(real(eig(loop))) < 0);
    """
    command = ["octave", "--norc", "--no-gui", "--eval", script]
    done = subprocess.run(command, cwd=DATA, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["1", "520", "1"]


@pytest.mark.skipif(not shutil.which("octave"), reason="GNU Octave is not installed")
def test_octave_rebuilds_the_loop(sparse_design, tmp_path):
    sparse_design.save(tmp_path / "design.mat")
    script = """
        pkg load control; d = load('design.mat');
        plant = ss(d.A, d.B, d.C, d.D, d.Ts);
        reg = ss(d.controller_A, d.controller_B, d.controller_C, d.controller_D, d.Ts);
        disp(jsondecode(d.details).status); printf('%.15g ', poly(feedback(plant, reg, +1).a));
    """
    done = subprocess.run(
        ["octave", "--norc", "--no-gui", "--eval", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    status, *numbers = done.stdout.split()
    assert status == "converged"
    assert_allclose(np.array(numbers, float), np.poly(sparse_design.closed_loop.A), rtol=1e-9)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_save_replaces_only_a_regular_file(sparse_design, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("pipe")
    (tmp_path / "folder").mkdir()
    for name in ("pipe", "link", "folder"):
        with pytest.raises(OSError, match="not a regular file"):
            sparse_design.save(tmp_path / name)
    assert (tmp_path / "link").is_fifo() and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("depth", [400, 100_000])
def test_a_deeply_nested_file_is_damaged(depth, tmp_path):
    details = f'{{"shapes": {{}}, "result": {"[" * depth}{"]" * depth}}}'
    checksum = hashlib.sha256(details.encode()).hexdigest()
    header = {"format_name": "control_sac design", "format_version": 2.0}
    scipy.io.savemat(tmp_path / "deep.mat", header | {"details": details, "checksum": checksum})
    with pytest.raises(ValueError, match="damaged"):
        sac.load_design(tmp_path / "deep.mat")


@pytest.mark.parametrize(
    ("culprit", "kind"),
    [("scipy.io.loadmat", DeprecationWarning), ("control_sac.files.schema.restore", TypeError)],
)
def test_a_sound_file_is_not_blamed_for_another_error(
    culprit, kind, sparse_design, tmp_path, monkeypatch
):
    def fail(*_, **__):
        raise kind("not the file's fault")

    sparse_design.save(tmp_path / "sound.mat")
    monkeypatch.setattr(culprit, fail)
    with pytest.raises(kind, match="not the file's fault"):
        sac.load_design(tmp_path / "sound.mat")
