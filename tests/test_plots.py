"""Pictures and notebook tables."""

import itertools

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import REACTOR, WEIGHTS, rod

import control_sac as sac


def test_design_plot_shows_the_data_with_zeros_blank(sparse_design):
    settings = dict(plt.rcParams)
    plot = sparse_design.plot()
    assert isinstance(plot, ct.ControlPlot)
    for cell, M in zip(plot.lines[0], (sparse_design.B, sparse_design.C)):
        assert_array_equal(cell[0].get_array().reshape(M.shape).filled(0), M)
        assert_array_equal(cell[0].get_array().reshape(M.shape).mask, M == 0)
    assert_array_equal(plot.lines[1, 0][0].get_ydata(), sparse_design.history.total_cost)
    assert_allclose(np.sort(plot.lines[1, 1][0].get_xdata()), np.sort(np.linalg.eigvals(REACTOR)))
    assert dict(plt.rcParams) == settings


def test_plots_go_into_given_axes(sparse_design):
    figure, axes = plt.subplots(1, 6)
    curve = sac.lqg_tradeoff(REACTOR, WEIGHTS, "low_rank", gammas=[1e-3, 1e-1])
    assert sparse_design.plot(ax=axes[:4]).figure is figure
    lines = curve.plot(ax=list(axes[4:])).lines
    assert plt.get_fignums() == [figure.number]
    assert_array_equal(lines[0, 0][0].get_xydata().T, [curve.configuration_cost, curve.lqg_cost])
    assert_array_equal(lines[0, 1][1].get_ydata(), [4, 2])
    with pytest.raises(ValueError, match="4 Axes"):
        sparse_design.plot(ax=axes[0])


def test_labels_are_text_in_pictures_and_tables():
    plant = ct.ss(1, 1, 1, 0, states=[r"$\oops$"], inputs=["<b>$5$</b>"], outputs=["a&b"])
    design = sac.lqg_configure(plant, WEIGHTS)
    plot = design.plot()
    plot.figure.canvas.draw()  # as math, the label would not parse
    assert plot.axes[0, 0].get_yticklabels()[0].get_text() == r"$\oops$"
    html = design._repr_html_()
    assert "<b>" not in html
    assert "&lt;b&gt;" in html
    assert "a&amp;b" in html


def test_names_do_not_overlap_at_300_states():
    b = np.eye(300)[100]
    design = sac.lqg_configure(rod(300, 0.2), WEIGHTS, B0=b, C0=b, tol=1e9)
    plot = design.plot()
    plot.figure.canvas.draw()
    labels = plot.axes[0, 0].get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert "x[100]" in [label.get_text() for label in labels]
    assert not any(first.overlaps(second) for first, second in itertools.pairwise(boxes))


def test_plots_take_a_title_and_list_their_legends(sparse_design):
    curve = sac.lqg_tradeoff(1, WEIGHTS, gammas=[0.01, 0.1])
    for plot in (curve.plot(), design_plot := sparse_design.plot()):
        plot.set_plot_title("Reactor")
        assert "Reactor" in [text.get_text() for text in plot.figure.texts]
        assert plot.lines.shape == plot.axes.shape == plot.legend.shape
    names = [text.get_text() for text in design_plot.legend[1, 0].get_texts()]
    assert names == ["total cost", "LQG cost", "residual"]


def test_with_a_basis_the_coefficients_are_drawn():
    basis = np.array([[1.0, 1], [1, -1], [0, 2], [1, 0]])
    design = sac.lqg_configure(
        REACTOR, WEIGHTS, actuator_basis=basis, B0=np.eye(2), C0=np.eye(4), tol=0.1
    )
    plot = design.plot()
    drawn = plot.lines[0, 0][0].get_array().reshape(2, 2).filled(0)
    assert_allclose(basis @ drawn, design.B)
    assert [ax.get_title() for ax in plot.axes[0]] == ["Coefficients of B", "Sensors C"]


@pytest.mark.parametrize(("fastest", "scale"), [(-3, "linear"), (-3e4, "symlog")])
def test_poles_over_decades_get_a_logarithmic_axis(fastest, scale):
    design = sac.lqg_configure(np.diag([1, fastest]), WEIGHTS, B0=[1, 1], C0=[1, 1])
    ax = design.plot().axes[1, 1]
    assert (ax.get_xscale(), ax.get_yscale()) == (scale, "linear")
    assert ax.get_xlim()[0] < fastest < 1 < ax.get_xlim()[1]


def test_a_single_point_is_labeled_once():
    curve = sac.lqg_tradeoff(1, WEIGHTS, gammas=[0.01])
    assert len(curve.plot().axes[0, 0].texts) == 1
    ax = sac.lqg_configure(1, WEIGHTS, start=curve[0]).plot().axes[1, 0]
    low, high = ax.get_xlim()
    assert [tick for tick in ax.get_xticks() if low <= tick <= high] == [0]


def test_plots_do_not_depend_on_the_defaults_of_matplotlib():
    curve = sac.lqg_tradeoff([[1]], (1, 1, 1, 1), gammas=[0.1, 1])
    with plt.rc_context({"pcolor.shading": "gouraud", "text.parse_math": False}):
        curve[0].plot().figure.canvas.draw()
        assert curve.plot().axes[0, 1].xaxis.label.get_parse_math()


@pytest.mark.parametrize("options", [{}, {"overlay_signals": True}, {"plot_inputs": True}])
def test_labels_stay_text_in_a_noise_plot(options):
    choice = sac.lqg_select(ct.ss(-1, 1, 1, 0, inputs="$a_$", states=r"$\no$"), (1, 1, 1, 1))
    figure = sac.noise_response(choice, np.arange(5.0), rng=0).plot(**options).figure
    figure.canvas.draw()
    assert any("$a_$" in text.get_text() for text in figure.findobj(plt.Text))
