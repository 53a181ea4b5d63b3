import numpy as np
from numpy.testing import assert_array_equal

from ecosweep.kernels.maps.parameter_grid import ParameterGrid


def test_an_index_names_the_point_of_a_grid_in_row_major_order():
    axes = {"c": np.array([1.0, 2.0]), "start": np.arange(3.0), "a": np.array([5.0, 6.0, 7.0, 8.0])}
    grid = ParameterGrid.of_axes({"a": 0.1, "b": 0.2, "c": 0.3}, axes)
    c, _, a = (mesh.ravel() for mesh in np.meshgrid(*axes.values(), indexing="ij"))
    assert_array_equal(grid.rows(np.arange(grid.n_points)), np.c_[a, np.full(24, 0.2), c])


def test_rows_come_back_bit_for_bit_and_a_fixed_parameter_is_sent_once():
    rows = np.c_[np.arange(5.0), np.full(5, 3.0), [0.0, -0.0, 0.0, 0.0, 0.0], np.full(5, np.nan)]
    grid = ParameterGrid.of_rows(rows)
    assert grid.rows(np.arange(5)).tobytes() == rows.tobytes()
    assert grid.layout[2].tolist() == [5, 1, 5, 1]


def test_a_model_may_have_no_parameters():
    assert ParameterGrid.of_rows(np.empty((3, 0))).rows(np.arange(3)).shape == (3, 0)
