"""GAL, GWT and KWT files."""

import libpysal
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mfaspca as xm
from tests.helpers import bare, example, fit, matrix, panel, squares
from xr_mfaspca._cli.main import main

Y, X = np.divmod(np.arange(20), 5)
DISTANCES = np.hypot(X[:, None] - X, Y[:, None] - Y)
BAND = (DISTANCES > 0) & (DISTANCES < 2.5)
IDS = np.random.default_rng(0).permutation(20) + 1
SHAPES = squares(crs=3857).assign(POLY_ID=IDS)


def written(path, values, header='0 20 "my map" POLY_ID', ids=IDS):
    if path.suffix == ".gal":
        near = [ids[row > 0] for row in values]
        lines = [
            f"{i} {len(row)}\n{' '.join(map(str, row))}" for i, row in zip(ids, near, strict=True)
        ]
    else:
        lines = [f"{ids[i]} {ids[j]} {values[i, j]}" for i, j in np.argwhere(values)]
    path.write_text("\n".join([header, *lines]) + "\n")
    return path


def read(path, **options):
    return matrix(panel(), xm.weights.from_file(path, SHAPES, "code", **options))


@pytest.mark.parametrize("name", ["w.gal", "w.gwt"])
def test_ids_are_joined_through_the_key_column(name, tmp_path):
    path = written(tmp_path / name, 1 * BAND)
    assert_array_equal(read(path), BAND)
    with pytest.raises(ValueError, match="POLY_ID"):
        xm.weights.from_file(path, squares(), "code")


def test_the_third_column_of_a_gwt(tmp_path):
    path = written(tmp_path / "w.gwt", DISTANCES * BAND)
    assert_array_equal(read(path), BAND)
    assert_allclose(read(path, values="weights"), DISTANCES * BAND)
    written(path, np.exp(-DISTANCES) * BAND)
    with pytest.warns(xm.MfaspcaWarning, match="used as weights"):
        assert_allclose(read(path), np.exp(-DISTANCES) * BAND)
    assert_array_equal(read(path, values="links"), BAND)


@pytest.mark.filterwarnings("ignore:.*diagonal")
def test_a_kwt_holds_weights(tmp_path):
    kernel = (1 - DISTANCES / 2.5).clip(0)
    assert_allclose(read(written(tmp_path / "w.kwt", kernel)), kernel - np.eye(20))


@pytest.mark.parametrize("name", ["w.gal", "w.gwt"])
def test_an_island_is_an_island(name, tmp_path):
    links = 1 * BAND
    links[3] = links[:, 3] = 0
    path = written(tmp_path / name, links)
    assert_array_equal(read(path), links)
    with pytest.warns(xm.MfaspcaWarning, match="r03"):
        fit(panel(), xm.weights.from_file(path, SHAPES, "code"))


@pytest.mark.parametrize("name", ["w.gal", "w.gwt"])
@pytest.mark.parametrize("share", [0.5, 0.9, 0.98])
def test_a_file_cut_short_is_refused(name, share, tmp_path):
    path = written(tmp_path / name, 1 * BAND)
    path.write_text(path.read_text()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["columbus.gal", "sids2.gal", "baltim_k4.gwt", "juvenile.gwt"])
def test_libpysals_files_read_as_libpysal_reads_them(name):
    file = libpysal.io.open(str(example(name)))
    theirs = file.read()
    file.close()
    ours = xm.weights.from_file(example(name), values="links")
    assert {str(i): set(map(str, near)) for i, near in ours.neighbors.items()} == {
        str(i): set(map(str, near)) - {str(i)} for i, near in theirs.neighbors.items()
    }


@pytest.mark.parametrize("weights", ["rook", "queen", "knn"])
def test_metres_taken_for_degrees_name_the_crs(weights):
    shapes = squares(crs=4326)
    shapes = shapes.set_geometry(shapes.scale(1e5, 1e5, origin=(0, 0)).translate(1e6, 5e6))
    with pytest.raises(ValueError, match="CRS"):
        matrix(bare().mfaspca.attach(shapes, on="code"), weights)


def links_without_a_map(path, labels, *flags, **coords):
    """Fit on the command line, and return the weights that it used."""
    data = bare().assign_coords(region=labels, **coords)
    data.to_netcdf(source := path.with_name("in.nc"))
    output = path.with_name("out.nc")
    arguments = [str(source), "--weights", str(path), "--permutations", "0", "-o", str(output)]
    return None if main(["fit", *arguments, *flags]) else matrix(xr.load_dataset(output))


@pytest.mark.filterwarnings("default::xr_mfaspca.MfaspcaWarning")
@pytest.mark.parametrize("name", ["w.gal", "w.gwt"])
def test_a_key_without_a_map_is_the_labels(name, tmp_path, capsys):
    codes = 1000 + 2 * IDS
    path = written(tmp_path / name, 1 * BAND, ids=codes)
    assert_array_equal(links_without_a_map(path, codes[::-1]), BAND[::-1, ::-1])
    assert "warning" not in capsys.readouterr().err

    assert_array_equal(links_without_a_map(written(path, 1 * BAND), IDS), BAND)
    assert "may only number a map's rows" in capsys.readouterr().err


def test_a_key_that_is_a_coordinate_goes_before_the_labels(tmp_path):
    path = written(tmp_path / "w.gal", 1 * BAND)
    assert_array_equal(links_without_a_map(path, np.arange(1, 21), POLY_ID=("region", IDS)), BAND)


def test_ids_that_overlap_the_labels_by_chance_are_refused(tmp_path, capsys):
    assert links_without_a_map(written(tmp_path / "w.gal", 1 * BAND), np.arange(20)) is None
    assert "Give a geometry with that column" in capsys.readouterr().err


def test_an_island_without_a_map(tmp_path):
    links, codes = 1 * BAND, 1000 + 2 * IDS
    links[3] = links[:, 3] = 0
    path = written(tmp_path / "w.gwt", links, ids=codes)
    found = links_without_a_map(path, codes, "--islands", "drop")
    assert_array_equal(found, np.delete(np.delete(links, 3, 0), 3, 1))
    assert xm.weights.from_file(written(path, links)).isolates.tolist() == [str(IDS[3])]


def test_distances_are_told_by_the_datas_own_positions(tmp_path):
    path = written(tmp_path / "w.gwt", 111 * DISTANCES * BAND, "0 20 map region")
    positions = {"lon": ("region", 1.0 * X), "lat": ("region", 1.0 * Y)}
    assert_array_equal(links_without_a_map(path, IDS, **positions), BAND)


def test_ids_without_a_key_that_could_be_labels_or_row_numbers(tmp_path):
    path = written(tmp_path / "w.gal", 1 * BAND, "20")
    with pytest.warns(xm.MfaspcaWarning, match="could be row numbers"):
        links = xm.weights.from_file(path, SHAPES, "POLY_ID")
    assert_array_equal(matrix(bare().assign_coords(region=IDS), links), BAND)

    written(path, 1 * BAND, "20", ids=np.arange(1, 21))
    xm.weights.from_file(path, SHAPES.assign(row=range(1, 21)), "row")  # both readings agree
    with pytest.warns(xm.MfaspcaWarning, match="taken as the map's row numbers"):
        assert_array_equal(read(path), BAND)


def test_a_map_may_have_the_key_under_another_name(tmp_path):
    codes = 1000 + 2 * IDS
    path = written(tmp_path / "w.gal", 1 * BAND, "0 20 map FIPS", ids=codes)
    links = xm.weights.from_file(path, SHAPES.assign(GEOID=codes), "GEOID")
    assert_array_equal(matrix(bare().assign_coords(region=codes), links), BAND)
