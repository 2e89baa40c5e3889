"""The MNIST experiment, on made-up images."""

import gzip

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="needs the mnist extra")

from pipelines.paper import digits, lenet, mnist  # noqa: E402


def idx(values):
    header = bytes([0, 0, 8, values.ndim]) + np.array(values.shape, ">u4").tobytes()
    return header + values.astype(np.uint8).tobytes()


@pytest.fixture
def folder(tmp_path):
    """Each label has its own blocks of light, under noise. The test part is compressed."""
    random = np.random.default_rng(0)
    patterns = np.kron(random.random((10, 4, 4)) < 0.4, np.ones((7, 7)))
    for part, rows, suffix, pack in (
        ("train", 1_500, "", bytes),
        ("t10k", 200, ".gz", gzip.compress),
    ):
        labels = random.integers(10, size=rows)
        images = 200 * patterns[labels] + random.integers(55, size=(rows, 28, 28))
        (tmp_path / f"{part}-images-idx3-ubyte{suffix}").write_bytes(pack(idx(images)))
        (tmp_path / f"{part}-labels-idx1-ubyte{suffix}").write_bytes(pack(idx(labels)))
    return tmp_path


def test_the_network_has_the_papers_number_of_parameters():
    assert sum(weights.numel() for weights in lenet.LeNet(0).network.parameters()) == 44_426


@pytest.mark.parametrize("estimator", ["mscle", "ipw"])
def test_each_loss_is_least_at_the_populations_logits(estimator):
    # Classes of 80 and 20 rows, kept at rates 0.1 and 0.5.
    labels, rates = torch.tensor([0] * 8 + [1] * 10), torch.tensor([0.1, 0.5])
    logits = torch.tensor([0.8, 0.2]).log().requires_grad_()
    correction = {
        "mscle": (rates.log(), torch.ones(18)),
        "ipw": (torch.zeros(2), 1 / rates[labels]),
    }
    lenet.subsample_loss(logits.expand(18, 2), labels, *correction[estimator]).backward()
    np.testing.assert_allclose(logits.grad, 0, atol=1e-6)


def test_images_are_kept_by_the_papers_rule(folder):
    lake, pilot = folder / "lake", lenet.LeNet(0)
    lake.mkdir()
    digits.write_lake(digits.read_digits(folder, "train"), lake)
    sample = mnist.draw_images(lake, pilot, n=200, uniform_share=0)
    kept = sample.to_pandas()
    residuals = np.eye(10) - pilot.probabilities(digits.pixels(kept))[:, None]
    scores = np.linalg.norm(residuals, axis=2) * digits.pixel_norms(kept)[:, None]
    assert np.ptp(sample.log_probabilities - np.log(scores)) < 1e-5


def test_both_networks_learn_from_the_subsample(experiment, folder):
    table = experiment("mnist", "--repetitions 1 --n 600 --pilot-rows 100 --epochs 4", folder)
    accuracy = table.query("estimator != 'pilot'").pivot_table("accuracy", "epoch", "estimator")
    assert accuracy.index.tolist() == [1, 2, 3, 4]
    assert accuracy.loc[4, ["mscle", "ipw"]].min() > 80
