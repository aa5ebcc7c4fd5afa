import measure_images
import nibabel
import numpy as np
import pytest
from measure_images import places, vertices_of

from trio_gpu import InputError, Scanner, backends, image_files, make_image, reconstruct, simulate
from trio_gpu.imaging.mlem import footprints
from trio_gpu.imaging.sensitivity import sensitivity
from trio_gpu.simulation import Cylinder, Point, Sphere
from trio_gpu.values.grid import Grid

UPPER = np.triu_indices(3)


def test_the_projector_is_the_dense_gaussian_and_its_adjoint(backend):
    found, rng = vertices_of(140, Sphere(40)), np.random.default_rng(0)  # some reach out of the grid
    grid = Grid.covering((69, 57, 45), 3, (5, 0, -4))
    rows = footprints(found.position_mm, found.covariance_mm2[:, UPPER[0], UPPER[1]], grid)
    z, y, x = np.meshgrid(*map(grid.axis_mm, (2, 1, 0)), indexing="ij")
    apart = np.stack([x, y, z], axis=-1).reshape(-1, 3) - found.position_mm[:, None]
    q = np.einsum("nvi,nij,nvj->nv", apart, np.linalg.inv(found.covariance_mm2 + np.eye(3) * 9 / 12), apart)
    matrix = np.maximum(np.exp(-q / 2) - np.exp(-(3.5**2) / 2), 0)

    image, weights = rng.random(x.shape, "f4"), rng.random(140, "f4")
    projector = backends.resolve(backend).estimate(image, image, 2).projector(rows)
    forward, back = projector.forward(image), projector.back(weights)
    np.testing.assert_allclose(forward, matrix @ image.ravel(), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(back.ravel(), weights @ matrix, rtol=1e-3, atol=1e-4)
    assert forward @ weights == pytest.approx((back * image).sum(dtype=float), rel=1e-5)


def test_a_step_is_the_two_projections_even_for_a_huge_footprint(backend):
    rows = np.array([[30, 40, 35, 12, 14, 13, 0.3, -0.2, 0.1, 5000], [9, 9, 9, 1, 1, 1, 0, 0, 0, 0]], "f4").T
    image = np.ones((70, 80, 60), "f4")
    estimate = backends.resolve(backend).estimate(image, 2 * image, 1)
    projector = estimate.projector(rows)
    expected = projector.forward(image) + rows[9]
    wanted, tally = projector.back(1 / expected) / 2, estimate.step(projector, 1, 0, 0)
    np.testing.assert_allclose(estimate.image(), wanted, rtol=1e-4, atol=1e-12)
    assert tally.log_expectations == pytest.approx(np.log(expected).sum(), rel=1e-5)


def test_backends_agree_and_the_likelihood_never_falls(backend):
    found, options = vertices_of(400, Sphere(15)), {"voxel_mm": 5, "fov_mm": (60, 60, 60), "iterations": 12}
    image, wanted = (make_image(found, backend=name, **options) for name in (backend, "numpy"))
    assert image.backend == backend and (np.diff(image.log_likelihood) > 0).all()
    np.testing.assert_allclose(image.data, wanted.data, atol=2e-3 * wanted.data.max())


@pytest.mark.parametrize(("centre", "axis"), [((0, 0, 0), 0), ((150, -60, 200), 1)])
@pytest.mark.slow
def test_two_points_6_mm_apart(centre, axis):
    valley, offset = measure_images.two_points(centre, axis)
    assert valley < 0.6 and offset < 0.7


def test_a_long_rod_is_flat():
    assert np.abs(measure_images.rod_profile(120_000, 5, 4) - 1).max() < 0.05
    assert np.abs(measure_images.rod_profile(120_000, 5, 4, "histogram") - 1).max() > 0.15


@pytest.mark.parametrize("threshold", [30, 200])
def test_sensitivity_is_the_simulator_s_acceptance(threshold):
    points = [(0, 0, 0), (300, 0, 0), (0, -100, 400)]
    truth = simulate(60_000, [Point(*point) for point in points], threshold_kev=threshold).true_position_mm
    counts = np.array([(truth == point).all(axis=1).sum() for point in points])
    chance = np.array(
        [sensitivity(Scanner(), threshold, Grid.covering((1, 1, 1), 1, p), 3, "auto").item() for p in points]
    )
    np.testing.assert_allclose(counts / counts.sum(), chance / chance.sum(), rtol=0.04)


@pytest.mark.filterwarnings("ignore:much of the activity")
def test_activity_beyond_the_field_of_view_does_not_pile_up_at_its_rim():
    image = make_image(vertices_of(150_000, Cylinder(110, 220)), voxel_mm=6, fov_mm=(60, 60, 60), iterations=10)
    core = image.data[1:-1, 1:-1, 1:-1]
    assert (image.data.sum() - core.sum()) / (image.data.size - core.size) == pytest.approx(core.mean(), rel=0.1)
    image = make_image(
        vertices_of(10_000, [Point(), Point(36, 0, 0, 4)]), voxel_mm=3, fov_mm=(51, 51, 51), iterations=20
    )
    assert image.data[-2:].sum() < 0.03 * image.data.sum()


def test_subsets_speed_it_up_and_counts_are_decays():
    found, options = vertices_of(20_000, Sphere(12)), {"voxel_mm": 4, "fov_mm": (80, 80, 80)}
    plain, fast = make_image(found, iterations=8, **options), make_image(found, iterations=2, subsets=4, **options)
    assert np.abs(plain.data - fast.data).max() < 0.1 * plain.data.max()
    chance = sensitivity(Scanner(), 30, Grid.covering((1, 1, 1), 1, (0, 0, 0)), 3, "auto").item()
    assert plain.data.sum() == pytest.approx(20_000 / chance, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*many triples are background")
def test_histogram_cut_and_smoothing():
    found = reconstruct(*simulate(5000, accidental=0.4).arrays)
    image = make_image(
        found, method="histogram", voxel_mm=10, fov_mm=(100, 80, 60), centre_mm=(10, 0, 0), min_probability=0.04
    )
    kept = found.position_mm[(found.status == 0) & (found.chi2 < 8.3112)]
    assert np.array_equal(image.data, np.histogramdd(kept, (10, 8, 6), [(-40, 60), (-40, 40), (-30, 30)])[0])
    assert sum(image.account.statuses.values()) == 5000 and image.account.statuses["spurious"] > 1800
    smooth = make_image(vertices_of(1, Point()), method="histogram", smooth_fwhm_mm=10)
    x, weight = places(smooth)[0].ravel(), smooth.data.sum(axis=(1, 2))
    assert np.sqrt(weight @ x**2 - (weight @ x) ** 2) == pytest.approx(10 / 2.355, rel=0.01)


def test_the_command_writes_nifti_in_scanner_millimetres(trio, tmp_path):
    trio("simulate", "-n", 3000, "--point", "21,-31,45", "--threshold-kev", 100, "-o", "e.parquet")
    trio("reconstruct", "e.parquet", "-o", "v.h5")
    for name in ("e.parquet", "v.h5"):
        code, text = trio(
            "image",
            name,
            "-o",
            f"{name}.nii.gz",
            "--fov-mm",
            "60,80,100",
            "--centre-mm",
            "10,-20,30",
            "--iterations",
            8,
            "--verbose",
        )
        assert code == 0 and "100 keV threshold" in text and "3,000 ok" in text
    first, second = (nibabel.load(tmp_path / f"{name}.nii.gz") for name in ("e.parquet", "v.h5"))
    data = first.get_fdata()
    assert data.shape == (30, 40, 50) and first.header.get_xyzt_units()[0] == "mm" and first.header["sform_code"] == 1
    assert (first.affine @ [*np.unravel_index(data.argmax(), data.shape), 1]).tolist() == [21, -31, 45, 1]
    assert np.array_equal(data, second.get_fdata()) and (tmp_path / "v.h5.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"voxel_mm": 0.01}, "too large.*GB"),
        ({"voxel_mm": 0}, "voxel_mm"),
        ({"fov_mm": (1, 2)}, "fov_mm"),
        ({"centre_mm": (0, 0, 400)}, "no usable events: none of the 200 good vertices"),
        ({"min_probability": 1 - 1e-12}, "no usable events.*200 spurious"),
        ({"subsets": 50}, "too few"),
        ({"threshold_kev": 900, "accept": "wrong-threshold"}, "sees no triples"),
    ],
)
def test_clear_errors(trio, options, words):
    trio("simulate", "-n", 200, "-o", "e.csv")
    with pytest.raises(InputError, match=words):
        image_files("e.csv", **options)
