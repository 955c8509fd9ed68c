"""Objects that earlier releases pickled, as joblib caches and notebooks hold them."""

import gzip
import io
import json
import pickle
import zipfile
from pathlib import Path

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import figures
from truth import loop_cost

import control_sac as sac
from control_sac.files import schema

DATA = Path(__file__).parent / "data"


def unpickled(version):
    return pickle.loads(gzip.decompress((DATA / f"results_v{version}.pickle.gz").read_bytes()))


@pytest.fixture(scope="module")
def first():
    """Pickled by commit e2cdc98."""
    return unpickled(1)


def test_a_first_design_opens_whole(first, tmp_path):
    design = first["design"]
    assert (design.gamma, design.estimator, design.n_iter) == ((0.1, 0.2), "current", 530)
    assert design.total_cost == pytest.approx(12.9385, abs=1e-4)
    assert_allclose(loop_cost(*design, design.weights), design.lqg_cost)
    assert "насос" in repr(design.reduced())
    design.save(tmp_path / "again.mat")
    assert_allclose(sac.load_design(tmp_path / "again.mat").X, design.X)


def test_a_first_design_of_a_large_plant_still_builds_its_riccati_solution(first):
    design = first["low_rank_path"]
    assert_allclose(design.P, ct.care(design.plant.A, design.B, np.eye(100), 0.1)[0], atol=1e-7)


def test_a_first_curve_opens_whole(first):
    curve = first["curve"]
    assert_allclose(curve.lqg_cost, [0.018993, 0.080957, 0.22813], rtol=1e-4)
    assert curve.best(max_sensors=1).gamma == 0.01
    assert curve.plot().axes.size == 2


def test_a_first_selection_opens_whole(first):
    choice = first["selection"]
    assert (list(choice.actuators), list(choice.sensors)) == ([2, 3], [0, 1])
    assert_allclose(loop_cost(*choice, choice.weights), 385.099, rtol=1e-5)
    assert "2 of 5: u[2], u[3]" in repr(choice)
    assert choice.plot().axes.size == 3
    assert [entry.lqg_cost for entry in choice.ranking(5)] == [choice.lqg_cost]
    assert np.isnan(choice.actuator_benefit).tolist() == [True] * 5


def second_version():
    """The same results, pickled and saved in file format 2."""
    pickled = unpickled(2)
    return [pickled, {name: sac.load_design(DATA / f"{name}_v2.mat") for name in pickled}]


@pytest.mark.parametrize("second", second_version(), ids=["pickle", "file"])
def test_the_second_versions_results_open_whole(second):
    mesh, cases, curve = (second[name] for name in ("mesh", "cases", "curve"))
    assert (mesh.B.shape, mesh.servo.input_labels[0]) == ((520, 1), "r_tip")
    priced = sac.lqg_cost(mesh.plant, mesh._loop.weights, controller=mesh.controller, track="tip")
    assert_allclose(priced, mesh.lqg_cost, rtol=2e-3)
    assert mesh.X.shape == (520, 520) and mesh.rms["z[0]"] > 0
    assert len(cases.cases) == 6 and len(cases.ranking(3)) == 3
    assert_allclose(max(loop_cost(*c, c.weights) for c in cases.cases.values()), cases.lqg_cost)
    assert cases.plot().axes.size == 2 and "runners-up" in repr(cases)
    assert curve.gammas.tolist() == [0.01, 0.1] and curve[0].plant.state_labels[0] == "q[0]"
    assert_allclose(curve[0].K, 10 * curve[0].B.T @ curve[0].P @ np.diag([1, 1, 1, 2]))


def archived():
    """Each pickle and file that `released.py` has kept. Version 2's are from commit 99c0f2f."""
    for path in sorted(DATA.glob("objects_v*.zip")):
        with zipfile.ZipFile(path) as archive:
            seen = json.loads(archive.read("figures.json"))
            for member in map(Path, archive.namelist()):
                if member.stem in seen:
                    data = archive.read(member.name)
                    yield pytest.param(member, data, seen[member.stem], id=f"{path.stem}-{member}")


@pytest.mark.parametrize(("member", "data", "expected"), list(archived()))
def test_every_public_object_opens_and_gives_the_figures_it_gave(member, data, expected, tmp_path):
    if member.suffix == ".mat":
        (tmp_path / member).write_bytes(data)
        item = sac.load_design(tmp_path / member)
    else:
        item = pickle.loads(data)
    found = np.array(figures(member.stem, item), float)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    if hasattr(item, "save"):
        item.save(tmp_path / "again.mat")
        assert_allclose(sac.load_design(tmp_path / "again.mat").lqg_cost, item.lqg_cost)


def test_every_public_class_has_a_fixture():
    pickles = [case.values[1] for case in archived() if case.values[0].suffix == ".pickle"]
    classes = {value for name in sac.__all__ if isinstance(value := getattr(sac, name), type)}
    assert classes <= {type(pickle.loads(data)) for data in pickles}


def test_a_new_pickle_names_only_the_function_that_restores_records():
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    for case in archived():
        if case.values[0].suffix == ".pickle":
            item = pickle.loads(case.values[1])
            if not isinstance(item, Exception):
                Spy(io.BytesIO(pickle.dumps(item))).load()
    own = {name for name in named if name.startswith("control_sac")}
    assert own == {"control_sac.files.schema.restore"}


def test_every_stored_kind_keeps_the_fields_that_it_was_released_with():
    released = json.loads((DATA / "schema.json").read_text())
    for kind, fields in released.items():
        own = schema.KINDS[kind]
        assert set(fields) <= set(getattr(own, "_fields", getattr(own, "__dataclass_fields__", ())))
    assert {"Plant", "Loop", "LQGDesign"} <= set(released)


class Mine(sac.L1Norm):
    pass


def test_a_users_subclass_is_pickled_as_itself():
    again = pickle.loads(pickle.dumps(Mine([[1], [2]])))
    assert type(again) is Mine and again.value(np.ones((2, 1))) == 3
